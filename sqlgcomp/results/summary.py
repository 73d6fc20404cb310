"""A result as text that an epidemiologist can read."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from sqlgcomp.errors import counted, people

_METHODS = {"nice": "Parametric g-formula (NICE)", "ice": "Iterated conditional expectations (ICE)"}
_MEASURES = {"difference": "difference", "ratio": "ratio", "nnt": "NNT"}
_MOST_TIMES = 4


def summary(tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any]) -> str:
    estimator, estimates, contrasts = (
        run["study"]["estimator"],
        tables["estimates"],
        tables["contrasts"],
    )
    times = sorted(set(estimates["time"]))
    times = times if estimator["times"] and len(times) <= _MOST_TIMES else times[-1:]
    parts = [cohort_line(run["cohort"], run["study"]["outcome"]["type"]) + "\n" + _method_line(run)]
    for group in estimates["group"].unique() if "group" in estimates else [None]:
        within = {name: _where(table, group=group) for name, table in tables.items()}
        suffix = "" if group is None else f", where `{estimator['by']}` is {group}"
        for state in estimates["state"].unique():
            for time in times:
                title = f"{_quantity(run, state)} after {counted(time, 'period')}{suffix}"
                parts.append(_curve_table(title, within, state, time))
            parts += _hazard_ratios(run, _where(contrasts, group=group, state=state), state, suffix)
        if "time_in_state" in within:
            title = f"Mean periods in each state, of {run['cohort']['periods']}{suffix}"
            parts.append(
                _crossed(title, within["time_in_state"], list(within["time_in_state"]["state"]))
            )
    return "\n\n".join(parts)


def cohort_line(cohort: Mapping[str, int], outcome_type: str) -> str:
    event = ("change of state", "changes of state") if outcome_type == "multistate" else ("event",)
    excluded = cohort["read"] - cohort["people"]
    parts = [
        people(cohort["people"]) + (f" ({excluded:,} more excluded)" if excluded else ""),
        counted(cohort["person_periods"], "person-period"),
        *([counted(cohort["events"], *event)] if cohort["events"] else []),
        *([counted(cohort["competing"], "competing event")] if cohort["competing"] else []),
        f"{cohort['censored']:,} censored",
    ]
    return ", ".join(parts) + "."


def _method_line(run: Mapping[str, Any]) -> str:
    estimator, inference = run["study"]["estimator"], run["study"]["inference"]
    line = _METHODS.get(
        estimator["method"], f"Baseline intervention ({estimator['hazard']} hazard)"
    )
    if estimator["method"] == "nice":
        line += f", {estimator['simulations']:,} simulated people"
    limits = f"In brackets: {inference['level'] * 100:g}% limits from"
    if inference["method"] == "sandwich":
        return f"{line}.\n{limits} the sandwich."
    if inference["method"] == "bootstrap":
        kind = "Wald" if inference["interval"] == "wald" else "percentile"
        replicates = f"{inference['replicates']:,} bootstrap replicates"
        return f"{line}.\n{limits} {replicates} ({kind}; {run['failed_replicates']} failed)."
    return line + "."


def _quantity(run: Mapping[str, Any], state: str) -> str:
    outcome = run["study"]["outcome"]
    if outcome["type"] == "multistate":
        return f"Share with {outcome['column']} = {state}"
    return f"Mean of {state}" if outcome["type"] == "continuous" else f"Risk of {state}"


def _where(table: pd.DataFrame, **labels: object) -> pd.DataFrame:
    for name, label in labels.items():
        table = table[table[name] == label] if name in table else table
    return table


def _curve_table(title: str, tables: Mapping[str, pd.DataFrame], state: str, time: int) -> str:
    estimates = _where(tables["estimates"], state=state, time=time)
    contrasts = _where(tables["contrasts"], state=state, time=time)
    names, blocks = list(estimates["intervention"]), []
    columns = {"estimate": _cells(estimates)}
    for reference in contrasts["reference"].unique():
        for measure, heading in _MEASURES.items():
            found = _where(contrasts, reference=reference, measure=measure)
            if found["estimate"].notna().any():
                columns[heading] = _cells(found, with_limits=measure != "nnt")
        columns.setdefault("difference", {})[reference] = "reference"
        blocks.append(_grid(names, columns))
        columns = {}
    return "\n".join([title, "\n\n".join(blocks or [_grid(names, columns)])])


def _hazard_ratios(
    run: Mapping[str, Any], contrasts: pd.DataFrame, state: str, suffix: str
) -> Iterator[str]:
    study, ratios = run["study"], _where(contrasts, measure="hazard_ratio")
    rivals = study["competing"] and not study["competing"]["eliminate"]
    kind = "Subdistribution hazard" if rivals or len(study["outcome"]["terminal"]) > 1 else "Hazard"
    for reference in ratios["reference"].unique():
        found = _where(ratios, reference=reference)
        spans = [
            f"periods {a + 1}-{b}" for a, b in zip(found["from_time"], found["time"], strict=True)
        ]
        yield _crossed(f"{kind} ratio of {state}, against {reference}{suffix}", found, spans)


def _crossed(title: str, table: pd.DataFrame, headings: Sequence[str]) -> str:
    columns = {
        str(name): _cells(rows) for name, rows in table.groupby(pd.Index(headings), sort=False)
    }
    return title + "\n" + _grid(list(table["intervention"].unique()), columns)


def _cells(table: pd.DataFrame, with_limits: bool = True) -> dict[str, str]:
    """By intervention, to three significant digits of the largest."""
    largest = max(filter(math.isfinite, table["estimate"].abs()), default=0)
    places = min(max(2 - math.floor(math.log10(largest)), 0), 6) if largest > 0 else 3

    def figure(value: float) -> str:
        return "" if math.isnan(value) else f"{value:z,.{places}f}"

    cells = {}
    for name, estimate, lower, upper in table[
        ["intervention", "estimate", "lower", "upper"]
    ].to_numpy():
        bounded = with_limits and not (math.isnan(lower) and math.isnan(upper))
        cells[name] = figure(estimate) + (f" ({figure(lower)}, {figure(upper)})" if bounded else "")
    return cells


def _grid(names: Sequence[str], columns: Mapping[str, Mapping[str, str]]) -> str:
    rows = [["intervention", *columns]]
    rows += [[name, *(cells.get(name, "") for cells in columns.values())] for name in names]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = (
        "   ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows
    )
    return "\n".join("  " + line.rstrip() for line in lines)
