"""The nonparametric g-formula, summed forwards over every history. It fits no model.

A rule takes the earlier rows, as intervened, and this period's natural values. It returns the
values to set, or a list of (chance, values to set).
"""

from collections import defaultdict

import numpy as np
import pandas as pd


def natural(past, now):
    return {}


def g_formula(frame, rule, columns=("L", "A"), terminal=(1, "D")):
    """For each value of `Y`, and for "D", its probability at the end of each period."""
    horizon = frame["t"].max() + 1
    shares = defaultdict(lambda: np.zeros(horizon))

    def split(people, key):
        parts = defaultdict(list)
        for person in people:
            parts[key(person)].append(person)
        total = sum(person[0]["w"] for person in people)
        return {k: (sum(p[0]["w"] for p in part) / total, part) for k, part in parts.items()}

    def ending(row):
        return "D" if row["D"] else None if pd.isna(row["Y"]) else row["Y"]

    def follow(people, past, reached):
        t = len(past)
        cells = split(people, lambda person: tuple(person[t][name] for name in columns))
        for values, (share, _) in cells.items():
            now = dict(zip(columns, values, strict=True))
            choices = rule(past, now)
            for chance, changes in [(1, choices)] if isinstance(choices, dict) else choices:
                row = now | changes
                seen = [person for person in cells[tuple(row.values())][1] if not person[t]["C"]]
                for y, (part, alike) in split(seen, lambda person: ending(person[t])).items():
                    mass = reached * share * chance * part
                    shares[y][t : None if y in terminal else t + 1] += mass
                    if y not in terminal and t + 1 < horizon:
                        stayers = [person for person in alike if len(person) > t + 1]
                        follow(stayers, [*past, row | {"Y": y}], mass)

    people = defaultdict(list)
    for row in frame.to_dict("records"):
        people[row["id"]].append(row)
    follow(list(people.values()), [], 1.0)
    return dict(shares)


def saturated(periods, terms=("L", "A"), fixed=(), state=False):
    """For each period, a formula with a parameter for every history of `terms`."""

    def lagged(term, back):
        if term.startswith("C("):
            return f"C(lag({term[2:-1]}, {back}))"
        return f"lag({term}, {back})"

    remembered = [*terms, "C(Y)"] if state else terms
    return [
        " * ".join([*fixed, *terms, *(lagged(x, n) for n in range(1, t + 1) for x in remembered)])
        for t in range(periods)
    ]
