"""Estimates written as text, in grids for a terminal or a page."""

import math
from collections.abc import Mapping, Sequence
from html import escape

import pandas as pd

from sqlgcomp.results.endings import ENDED

Grid = list[list[str]]
"""Rows of cells. The first row has the headings, and the first column the interventions."""


def pivoted(table: pd.DataFrame, headings: Sequence[str]) -> Grid:
    """A column for each distinct heading. `headings` has one for each row of the table."""
    columns = table.groupby(pd.Index(headings), sort=False)
    return by_intervention(table, {str(heading): cells(rows) for heading, rows in columns})


def cells(table: pd.DataFrame, with_interval: bool = True) -> dict[str, str]:
    return dict(zip(table["intervention"], written_estimates(table, with_interval), strict=True))


def written_estimates(table: pd.DataFrame, with_interval: bool = True) -> list[str]:
    """Each row's estimate as text, with its confidence interval in brackets."""
    places, found = _shared_places(table), []
    for row in table.to_dict("records"):
        estimate, lower, upper = (_fixed(row[x], places) for x in ("estimate", "lower", "upper"))
        interval = f" ({lower}, {upper})" if with_interval and (lower or upper) else ""
        found.append(ENDED if row.get(ENDED) else estimate + interval)
    return found


def gaps(comparison: pd.DataFrame, main: str) -> list[str]:
    """Each row's gap from the main method as text, with its standard error in brackets."""
    # Methods that nearly agree have small paired errors, which would otherwise read as 0.
    for_errors = _decimal_places(1, comparison["gap_se"]) or 0
    places, found = max(_shared_places(comparison), for_errors), []
    for method, gap, error in comparison[["method", "gap", "gap_se"]].to_numpy():
        noise = "not tested" if math.isnan(error) else f"SE {_fixed(error, places)}"
        is_blank = method == main or math.isnan(gap)
        found.append("" if is_blank else f"{_fixed(gap, places)} ({noise})")
    return found


def _shared_places(table: pd.DataFrame) -> int:
    """The decimal places that show three digits of the largest estimate.

    There are up to two more, if the widest interval needs them to show two digits of its width.
    """
    for_estimates = _decimal_places(3, table["estimate"])
    for_intervals = _decimal_places(2, table["upper"] - table["lower"]) or 0
    return 3 if for_estimates is None else min(max(for_estimates, for_intervals), for_estimates + 2)


def _fixed(value: float, places: int) -> str:
    return "" if math.isnan(value) else f"{value:z,.{places}f}"


def _decimal_places(digits: int, values: "pd.Series[float]") -> int | None:
    largest = max(filter(math.isfinite, values.abs()), default=0)
    return min(max(digits - 1 - math.floor(math.log10(largest)), 0), 6) if largest else None


def by_intervention(table: pd.DataFrame, columns: Mapping[str, Mapping[str, str]]) -> Grid:
    names = table["intervention"].unique()
    rows = [[name, *(column.get(name, "") for column in columns.values())] for name in names]
    return [["intervention", *columns], *rows]


def aligned(grid: Grid) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
    lines = ("   ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in grid)
    return "\n".join("  " + line.rstrip() for line in lines)


def html_table(grid: Grid) -> str:
    head, *body = (
        "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
        for row, tag in zip(grid, ["th"] + ["td"] * (len(grid) - 1), strict=True)
    )
    return f"<table><thead>{head}</thead><tbody>{''.join(body)}</tbody></table>"
