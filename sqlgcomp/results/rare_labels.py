"""Levels that few people hold have their names in the tables, and never in the record or report.

So the record says only where such a label first stands, and what to call it instead.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import pandas as pd

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import spelled
from sqlgcomp.estimators.trajectories import public_names
from sqlgcomp.models.regressions import Regression
from sqlgcomp.results.characteristics import without_rare_levels
from sqlgcomp.results.summary import Keys, Tables
from sqlgcomp.weights.numerator import NUMERATOR

KEY = "rare_labels"


def find_rare_labels(cohort: Cohort, regressions: Sequence[Regression], tables: Tables) -> Keys:
    """What to add to the record of a run."""
    public = cohort.public_name
    columns = {x.name: x for each in regressions for x in each.design.columns if x.levels}
    states = {spelled(x): public(cohort.outcome, x) for x in cohort.states}
    variables = public_names(cohort)
    levels = {
        (x.model.name.removesuffix(NUMERATOR), y)
        for x in regressions
        for y in x.response.labels
        if y
    }
    responses = dict(_rare_levels(variables, levels))
    aliases = {
        ("estimates", "group"): {spelled(x): public(cohort.grouping, x) for x in cohort.groups},
        ("estimates", "state"): states,
        ("coefficients", "term"): {name: x.named(public) for name, x in columns.items()},
        ("models", "response_level"): responses,
        ("natural_course", "variable"): variables,
    }
    if "overlap" in tables:
        scored = tables["overlap"][["variable", "response_level"]].drop_duplicates().to_numpy()
        aliases["balance", "term"] = aliases["coefficients", "term"]
        aliases["overlap", "response_level"] = dict(_rare_levels(variables, scored))
    found = []
    for (table, column), names in aliases.items():
        rare = {label: alias for label, alias in names.items() if alias != label}
        for row, label in enumerate(tables[table].get(column, ())) if rare else ():
            if label in rare:
                found.append({"table": table, "column": column, "row": row, "as": rare.pop(label)})
    return {KEY: found} if found else {}


def _rare_levels(
    variables: Mapping[str, str], levels: Iterable[Sequence[str]]
) -> Iterator[tuple[str, str]]:
    """Of some variables and their levels: each level that is rare, with its alias."""
    for name, level in levels:
        if (alias := variables.get(f"{name}[{level}]")) and alias != f"{name}[{level}]":
            yield level, alias[len(name) + 1 : -1]


def without_rare_labels(tables: Tables, run: Keys) -> Tables:
    aliases: dict[str, dict[str, str]] = {}
    of_groups: dict[str, dict[str, str]] = {}
    grouping = run["study"]["estimator"]["by"]
    for place in run.get(KEY, ()):
        row, column = tables[place["table"]].iloc[place["row"]], place["column"]
        kept, key = (of_groups, row.get("by", grouping)) if column == "group" else (aliases, column)
        kept.setdefault(key, {})[row[column]] = place["as"]
    shown = {
        name: _with_group_aliases(table.replace(aliases) if aliases else table, of_groups, grouping)
        for name, table in tables.items()
    }
    if (described := tables.get("characteristics")) is not None:
        # Its groups are not those of the estimates, though their labels may be alike.
        shown["characteristics"] = without_rare_levels(described, run["characteristics"])
    return shown


def _with_group_aliases(
    table: pd.DataFrame, aliases: Mapping[str, Mapping[str, str]], grouping: object
) -> pd.DataFrame:
    """`aliases` are by entry of `by`, since a label may be rare under one alone."""
    for by, names in aliases.items():
        is_own = pd.Series(table["by"] == by if "by" in table else by == grouping, table.index)
        own = table.filter(["group", "reference_group"]).items()
        table = table.assign(**{str(name): x.mask(is_own, x.replace(names)) for name, x in own})
    return table
