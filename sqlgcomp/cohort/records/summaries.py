"""A summary of each person's records in the window that ends on each period's first day.

No step pairs all of a person's records with all of their periods. Records that lie in the same
windows are merged first, and the merged cells are then read in order of time.
"""

from dataclasses import dataclass

from sqlgcomp.cohort.layouts.calendar import Calendar
from sqlgcomp.cohort.records.reading import Chosen, warn_of_no_match
from sqlgcomp.cohort.records.scales import Scale, scale_of
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.errors import located
from sqlgcomp.language.functions import call, convert
from sqlgcomp.language.meanings import PLAIN
from sqlgcomp.language.tree import (
    NULL,
    TIME,
    TRUE,
    Expr,
    Kind,
    Sql,
    column,
    literal,
    number,
    spelled,
    sql,
)
from sqlgcomp.study import Study

_OPENS, _CLOSES = column("first_opens", Kind.DATE), column("last_closes", Kind.DATE)
_ZERO_IF_EMPTY = ("count", "sum", "any", "ever", "covered")


@dataclass(frozen=True)
class Summary:
    """SQL aggregates over cells, each of which has a latest `day`, its `records` and a `value`."""

    merged: str
    """The `value` of cells that become one."""
    result: str
    """The summary of a window's cells. `{over}` marks where a window clause goes."""
    records: str = "sum(records)"


_SUMMARIES = {
    "mean": Summary("sum(value)", "sum(value) {over} / sum(records) {over}"),
    "last": Summary(
        "arg_max(value, day)", "arg_max(value / records, day) {over}", "arg_max(records, day)"
    ),
    "count": Summary("NULL", "sum(records) {over}"),
    **dict.fromkeys(("any", "ever"), Summary("NULL", "sign(max(records) {over})")),
    **{x: Summary(f"{x}(value)", f"{x}(value) {{over}}") for x in ("sum", "min", "max")},
    "days_since": Summary("max(value)", "max(value) {over}"),
}
_LAST_LABEL = Summary("arg_max(value, day)", "arg_max(value, day) {over}")


def add_summaries(
    table: Table, study: Study, records: list[Chosen], calendar: Calendar, size: int
) -> None:
    """Expand a table of one row a person to `size` periods, with a column for each summary."""
    database, first_time = table.database, 1 - study.data.history
    chosen = [x for x in records if not x.section.is_date]
    afters = [x.after(table.scope, study) for x in chosen]
    fills = [_fill(x) for x in chosen]
    numbered = Sql("*, CAST(row_number() OVER (ORDER BY person) AS INTEGER) AS number")
    entrants = step("engine/select", values=numbered, relation=table.relation, condition=TRUE)
    people = table.store("entrants", entrants, table.size)
    grid = step("cohort/layouts/expand_persons", people=people, first_time=first_time).relation
    table.relation, table.size = grid, size
    for index, (one, after, fill) in enumerate(zip(chosen, afters, fills, strict=True)):
        with located(f"[records.{one.name}]"):
            one.require_the_scale_of(calendar.entry)
            scale = scale_of(one.section, calendar, study)
        windows = _Windows(one, scale, first_time, grid, database.has_row_frames)
        rows = windows.summary(one.of(people, windows.personal, after))
        found = table.store("summary", rows, size)
        if size and not summarise(database, found, {0: count(TRUE)})[0]:
            warn_of_no_match(table, one)
        value = windows.finished(fill)
        result = column(f"record_{index}", value.kind)
        table.scope.columns[one.name] = result
        table.added.add(result)
        table.scope.meanings |= {one.name: one.meaning} if one.meaning != PLAIN else {}
        # One join at a time, since each needs memory of its own until the query ends.
        table.replace(
            step(
                "cohort/records/with_summary",
                periods=table.relation,
                summary=found,
                value={result.value: value},
            )
        )
        database.drop(found)
    database.drop(people)


def _kind(chosen: Chosen) -> Kind:
    return chosen.value.kind if chosen.section.reads_values else Kind.NUMBER


def _fill(chosen: Chosen) -> Expr:
    section = chosen.section
    if section.fill is None:
        return literal(0) if section.summary in _ZERO_IF_EMPTY else NULL
    with located(f"`records.{chosen.name}.fill`"):
        fill = spelled(section.fill) if chosen.meaning.as_number else section.fill
        return convert(number(fill), _kind(chosen))


@dataclass(frozen=True)
class _Windows:
    chosen: Chosen
    scale: Scale
    first_time: int
    periods: Sql
    has_row_frames: bool

    @property
    def personal(self) -> dict[str, Expr]:
        """What a record needs of its person."""
        values = {name: column(name) for name in ("number", "entry", "last_time")}
        values[_CLOSES.value] = self.scale.closes(column("last_time"))
        if self.chosen.section.window:
            values[_OPENS.value] = self.scale.opens(literal(self.first_time))
        return values

    @property
    def _in_reach(self) -> Expr:
        day, last_day = map(self.scale.point, self.chosen.days)
        return (day <= _CLOSES) & (last_day > _OPENS if self.chosen.section.window else TRUE)

    @property
    def _whole(self) -> Sql:
        return Sql("INTEGER" if self.chosen.kind is Kind.DATE else "BIGINT")

    def summary(self, records: Sql) -> Step:
        """Rows of `number, time, value`, where the window is not empty."""
        section, window, scale = self.chosen.section, self.chosen.section.window, self.scale
        days = {"closes": scale.position(scale.closes(TIME))}
        if window:
            days["opens"] = scale.position(scale.opens(TIME))
        windows = step("cohort/records/record_windows", periods=self.periods, days=days)
        if section.summary == "covered":
            day, last_day = self.chosen.days
            day, last_day = scale.first_covered(day), scale.position(scale.point(last_day))
            eras = step(
                "cohort/records/record_eras",
                records=records,
                day=day,
                last_day=last_day,
                in_reach=self._in_reach,
            )
            return step("cohort/records/covered_share", eras=eras, windows=windows)
        cells, result = self._cells(records), self._summary.result
        if (window and (section.end or section.extend)) or not self.has_row_frames:
            touched = step("cohort/records/touched_periods", cells=cells)
            return step(
                "cohort/records/summarise_spells",
                cells=self._by_day(touched, Sql("time")),
                summary=sql(result.format(over="")),
            )
        return step(
            "cohort/records/summarise_windows",
            cells=cells,
            windows=windows,
            summary=sql(result.format(over="OVER recent")),
            reach=Sql("closes - opens - 1") if window else Sql("NULL"),
            whole=self._whole,
            frame=Sql("reach" if window else "UNBOUNDED"),
        )

    def finished(self, fill: Expr) -> Expr:
        """The value on a period's row, from that of `summary`."""
        section, value = self.chosen.section, column("summary.value", _kind(self.chosen))
        if section.summary == "days_since":
            value = self.scale.since(value)
        if value.kind is Kind.NUMBER:
            value = sql("CAST({0} AS DOUBLE)", value)
        return call("coalesce", value, fill)

    @property
    def _summary(self) -> Summary:
        is_number = _kind(self.chosen) is Kind.NUMBER
        return _SUMMARIES[self.chosen.section.summary] if is_number else _LAST_LABEL

    def _cells(self, records: Sql) -> Step:
        section, scale = self.chosen.section, self.scale
        day, last_day = map(scale.point, self.chosen.days)
        latest = scale.moment(self.chosen.days[1])
        placed = step(
            "cohort/records/place_records",
            records=records,
            in_reach=self._in_reach,
            first_time=self.first_time,
            enters=scale.enters(day),
            leaves=scale.leaves(last_day) if section.window else NULL,
            day=scale.position(day),
            whole=self._whole,
            value=latest if section.summary == "days_since" else self.chosen.value,
        )
        keys, summary = Sql("enters, leaves"), self._summary
        return _merged(self._by_day(placed, keys), keys, summary.records, summary.merged)

    def _by_day(self, cells: Step, keys: Sql) -> Step:
        """`last` averages the numbers of one day. Of labels, it takes the last in the alphabet."""
        if self.chosen.section.summary != "last":
            return cells
        merged = "sum(value)" if _kind(self.chosen) is Kind.NUMBER else "max(value)"
        return _merged(cells, Sql(f"{keys}, day"), "sum(records)", merged)


def _merged(cells: Step, keys: Sql, records: str, value: str) -> Step:
    kept = Sql(keys.removesuffix(", day"))
    return step(
        "cohort/records/merge_records",
        cells=cells,
        kept=kept,
        keys=keys,
        records=sql(records),
        value=sql(value),
    )
