"""The `characteristics` table: a paper's Table 1, with standardised mean differences."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd

from sqlgcomp.cohort.characteristics import (
    ByGroup,
    Characteristic,
    Moments,
    bind_characteristic,
    indicators,
    moments,
    sizes,
)
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.names import free_name
from sqlgcomp.errors import Problems, listed, located, spelled
from sqlgcomp.language.factors import Level
from sqlgcomp.language.tree import ZERO
from sqlgcomp.results.columns import table_of
from sqlgcomp.study.characteristics import Characteristics

KEY = "characteristics"
_COLUMNS = ("variable", "level", "group", "n", "mean", "sd", "smd")
_Groups = dict[Level | None, str]
"""The label of each value of `by` that someone has, lowest first."""


class Description(NamedTuple):
    """What to add to a result's tables, and to the record of its run."""

    tables: dict[str, pd.DataFrame]
    record: dict[str, Any]


def describe(cohort: Cohort) -> Description:
    """Describe the first period as [characteristics] asks. It needs no fit."""
    if not cohort.study.characteristics:
        return Description({}, {})
    columns, by = _bind(cohort, cohort.study.characteristics)
    counts = sizes(cohort, by.value) if by else {}
    groups = _groups(by, counts) if by else {}
    overall = moments(cohort, columns, ZERO)
    grouped = moments(cohort, columns, by.value) if by else overall
    rows = [row for x in columns for row in _rows(x, overall[x.name], grouped[x.name], groups)]
    table = table_of({name: [row[i] for row in rows] for i, name in enumerate(_COLUMNS)})
    (everyone,) = sizes(cohort, ZERO).values()
    incomplete = _incomplete(cohort, table, columns, everyone)
    if by and None in counts:
        cohort.monitor.warn(
            f"`characteristics.by` is missing for {counts[None]:,} of {everyone:,} in the first "
            f"period, who form the group `{groups[None]}`."
        )
    hidden = _rare_levels(cohort, by) if by else {}
    shown = [[hidden.get(label, label), counts[group]] for group, label in groups.items()]
    record = {
        "sizes": [[None, everyone], *shown],
        "indicators": indicators(cohort, columns),
        "incomplete": incomplete,
        "rare": list(_rare_places(cohort, table, columns, hidden)),
    }
    return Description({KEY: table}, {KEY: record})


def _bind(
    cohort: Cohort, section: Characteristics
) -> tuple[list[Characteristic], Characteristic | None]:
    problems, columns, by = Problems(), dict[str, Characteristic](), None
    for text in section.columns:
        with problems.collecting(), located("`characteristics.columns`"):
            found = bind_characteristic(cohort, text)
            # `C(x)` is called `x`, unless that would make two of them.
            name = text if found.name in (*section.columns, *columns) else found.name
            columns[name] = found._replace(name=name)
    if section.by:
        with problems.collecting(), located("`characteristics.by`"):
            by = bind_characteristic(cohort, section.by, is_grouping=True)
    problems.refuse()
    return list(columns.values()), by


def _groups(by: Characteristic, counts: dict[Level | None, int]) -> _Groups:
    groups: _Groups = {level: spelled(level) for level in by.levels or () if level in counts}
    if None in counts:
        groups[None] = free_name(["(missing)"], groups.values())
    return groups


def _rows(
    column: Characteristic, overall: ByGroup, grouped: ByGroup, groups: _Groups
) -> Iterator[tuple[Any, ...]]:
    """For each level, or once for a number: a row for everyone, and then one for each group."""
    # A categorical that nobody has still needs a row, to say so.
    levels: Sequence[str | None] = [spelled(x) for x in column.levels] if column.levels else [None]
    nobody = [Moments(0)] * len(levels)
    everyone = next(iter(overall.values()), nobody)
    for index, level in enumerate(levels):
        parts = [(label, grouped.get(group, nobody)[index]) for group, label in groups.items()]
        for place, (label, own) in enumerate([(None, everyone[index]), *parts]):
            smd = _standardised_difference(own, parts[0][1]) if place > 1 else math.nan
            yield column.name, level, label, own.n, own.mean, math.sqrt(own.variance), smd


def _standardised_difference(own: Moments, reference: Moments) -> float:
    """Where neither group varies, equal values differ by 0, and others by no finite amount."""
    difference = own.mean - reference.mean
    spread = math.sqrt((own.variance + reference.variance) / 2)
    if spread == 0:
        return math.nan if difference else 0.0
    return difference / spread


def _incomplete(
    cohort: Cohort, table: pd.DataFrame, columns: Sequence[Characteristic], everyone: int
) -> list[str]:
    """The variables that someone lacks, of which it warns."""
    known = table[table["group"].isna()].groupby("variable")["n"].sum()
    if incomplete := [x.name for x in columns if known[x.name] < everyone]:
        cohort.monitor.warn(
            f"Some people have no value of {listed(incomplete)} in the first period. In "
            "`characteristics`, means and shares are of those who have one, whom `n` counts."
        )
    return incomplete


def _rare_levels(cohort: Cohort, column: Characteristic) -> dict[str, str]:
    """The label of each level that few people hold, with what to call it instead."""
    levels = () if column.has_own_labels else column.levels or ()
    names = {spelled(level): cohort.public_name(column.value, level) for level in levels}
    return {label: alias for label, alias in names.items() if alias != label}


def _rare_places(
    cohort: Cohort, table: pd.DataFrame, columns: Sequence[Characteristic], groups: dict[str, str]
) -> Iterator[dict[str, Any]]:
    """Where each rare label first stands, since the record may not hold the label itself."""
    for label, alias in groups.items():
        yield {"column": "group", "row": int((table["group"] == label).argmax()), "as": alias}
    for column in columns:
        for label, alias in _rare_levels(cohort, column).items():
            rows = (table["variable"] == column.name) & (table["level"] == label)
            yield {"column": "level", "row": int(rows.argmax()), "as": alias}


def without_rare_levels(table: pd.DataFrame, record: dict[str, Any]) -> pd.DataFrame:
    """The table as a report may show it. Two variables may have a level of the same name."""
    shown = table.copy()
    for place in record["rare"]:
        name, first = place["column"], table.iloc[place["row"]]
        rows = table[name] == first[name]
        if name == "level":
            rows &= table["variable"] == first["variable"]
        shown.loc[rows, name] = place["as"]
    return shown
