"""The main figures of a result, as text for a terminal and as HTML for a notebook or a report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from sqlgcomp.errors import counted, people

_METHODS = {"nice": "Parametric g-formula (NICE)", "ice": "Iterated conditional expectations (ICE)"}
_MEASURES = {"difference": "difference", "ratio": "ratio", "nnt": "NNT"}
_MOST_TIMES = 4


Grid = list[list[str]]
"""Rows of cells. The first row has the headings, and the first column the interventions."""


@dataclass(frozen=True)
class Section:
    title: str
    grids: list[Grid]


@dataclass(frozen=True)
class Summary:
    lines: list[str]
    sections: list[Section]

    def text(self) -> str:
        tables = (x.title + "\n" + "\n\n".join(map(_aligned, x.grids)) for x in self.sections)
        return "\n\n".join(["\n".join(self.lines), *tables])

    def html(self) -> str:
        parts = ["<p>" + "<br>".join(map(escape, self.lines)) + "</p>"]
        for section in self.sections:
            parts += [f"<p><b>{escape(section.title)}</b></p>", *map(_tagged, section.grids)]
        # These classes stop a notebook from reading dollar signs as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def summary(tables: Mapping[str, pd.DataFrame], run: Mapping[str, Any]) -> Summary:
    estimator, estimates = run["study"]["estimator"], tables["estimates"]
    times = sorted(set(estimates["time"]))
    times = times if estimator["times"] and len(times) <= _MOST_TIMES else times[-1:]
    sections = []
    for group in estimates["group"].unique() if "group" in estimates else [None]:
        within = {name: where(table, group=group) for name, table in tables.items()}
        suffix = "" if group is None else f", where `{estimator['by']}` is {group}"
        for state in estimates["state"].unique():
            for time in times:
                title = f"{quantity(run, state)} after {counted(time, 'period')}{suffix}"
                sections.append(_curve_table(title, within, state, time))
            sections += _hazard_ratios(run, where(within["contrasts"], state=state), state, suffix)
        if "time_in_state" in within:
            title = f"Mean periods in each state, of {run['cohort']['periods']}{suffix}"
            sections.append(
                _crossed(title, within["time_in_state"], list(within["time_in_state"]["state"]))
            )
    cohort = cohort_line(run["cohort"], run["study"]["outcome"]["type"])
    return Summary([cohort, *_method_lines(run)], sections)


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


def _method_lines(run: Mapping[str, Any]) -> list[str]:
    estimator, inference = run["study"]["estimator"], run["study"]["inference"]
    line = _METHODS.get(
        estimator["method"], f"Baseline intervention ({estimator['hazard']} hazard)"
    )
    if estimator["method"] == "nice":
        line += f", {estimator['simulations']:,} simulated people"
    limits = f"In brackets: {inference['level'] * 100:g}% limits from"
    if inference["method"] == "sandwich":
        return [f"{line}.", f"{limits} the sandwich."]
    if inference["method"] == "bootstrap":
        kind = "Wald" if inference["interval"] == "wald" else "percentile"
        replicates = f"{inference['replicates']:,} bootstrap replicates"
        return [f"{line}.", f"{limits} {replicates} ({kind}; {run['failed_replicates']} failed)."]
    return [f"{line}."]


def quantity(run: Mapping[str, Any], state: str) -> str:
    outcome = run["study"]["outcome"]
    if outcome["type"] == "multistate":
        return f"Share with {outcome['column']} = {state}"
    return f"Mean of {state}" if outcome["type"] == "continuous" else f"Risk of {state}"


def hazard_ratio_name(run: Mapping[str, Any]) -> str:
    study = run["study"]
    rivals = competing_column(study) or len(study["outcome"]["terminal"]) > 1
    return "Subdistribution hazard ratio" if rivals else "Hazard ratio"


def competing_column(study: Mapping[str, Any]) -> str | None:
    """Unless the competing event is treated as censoring."""
    competing = study["competing"]
    return competing["column"] if competing and not competing["eliminate"] else None


def where(table: pd.DataFrame, **labels: object) -> pd.DataFrame:
    for name, label in labels.items():
        table = table[table[name] == label] if name in table else table
    return table


def _curve_table(title: str, tables: Mapping[str, pd.DataFrame], state: str, time: int) -> Section:
    estimates = where(tables["estimates"], state=state, time=time)
    contrasts = where(tables["contrasts"], state=state, time=time)
    names, blocks = list(estimates["intervention"]), []
    columns = {"estimate": cells(estimates)}
    for reference in contrasts["reference"].unique():
        for measure, heading in _MEASURES.items():
            found = where(contrasts, reference=reference, measure=measure)
            if found["estimate"].notna().any():
                columns[heading] = cells(found, with_limits=measure != "nnt")
        columns.setdefault("difference", {})[reference] = "reference"
        blocks.append(_grid(names, columns))
        columns = {}
    return Section(title, blocks or [_grid(names, columns)])


def _hazard_ratios(
    run: Mapping[str, Any], contrasts: pd.DataFrame, state: str, suffix: str
) -> Iterator[Section]:
    kind, ratios = hazard_ratio_name(run), where(contrasts, measure="hazard_ratio")
    for reference in ratios["reference"].unique():
        found = where(ratios, reference=reference)
        spans = [
            f"periods {a + 1}-{b}" for a, b in zip(found["from_time"], found["time"], strict=True)
        ]
        yield _crossed(f"{kind} of {state}, against {reference}{suffix}", found, spans)


def _crossed(title: str, table: pd.DataFrame, headings: Sequence[str]) -> Section:
    columns = {
        str(name): cells(rows) for name, rows in table.groupby(pd.Index(headings), sort=False)
    }
    return Section(title, [_grid(list(table["intervention"].unique()), columns)])


def cells(table: pd.DataFrame, with_limits: bool = True) -> dict[str, str]:
    """By intervention, to three digits of the largest, or more to show two of the widest limits."""

    def places_for(digits: int, values: "pd.Series[float]") -> int | None:
        largest = max(filter(math.isfinite, values.abs()), default=0)
        return min(max(digits - 1 - math.floor(math.log10(largest)), 0), 6) if largest else None

    own, of_limits = (
        places_for(3, table["estimate"]),
        places_for(2, table["upper"] - table["lower"]),
    )
    places = 3 if own is None else min(max(own, of_limits or 0), own + 2)

    def figure(value: float) -> str:
        return "" if math.isnan(value) else f"{value:z,.{places}f}"

    found = {}
    for name, estimate, lower, upper in table[
        ["intervention", "estimate", "lower", "upper"]
    ].to_numpy():
        bounded = with_limits and not (math.isnan(lower) and math.isnan(upper))
        found[name] = figure(estimate) + (f" ({figure(lower)}, {figure(upper)})" if bounded else "")
    return found


def _grid(names: Sequence[str], columns: Mapping[str, Mapping[str, str]]) -> Grid:
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    return [["intervention", *columns], *rows]


def _aligned(grid: Grid) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
    lines = ("   ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in grid)
    return "\n".join("  " + line.rstrip() for line in lines)


def _tagged(grid: Grid) -> str:
    head, *body = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(grid, ["th"] + ["td"] * (len(grid) - 1), strict=True)
    )
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
