"""A summary of each person's records in the window that ends on each period's first day.

No step pairs all of a person's records with all of their periods. Records that lie in the same
windows are first merged into one "cell", and the cells are then read in order of time.
"""

from dataclasses import dataclass

from sqlgcomp.cohort.layouts.calendar import Calendar
from sqlgcomp.cohort.records.reading import RecordSet
from sqlgcomp.cohort.records.scales import Scale, scale_of
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.errors import located, spelled
from sqlgcomp.language.functions import call, convert
from sqlgcomp.language.meanings import PLAIN
from sqlgcomp.language.tree import NULL, TIME, TRUE, Expr, Kind, Sql, column, literal, number, sql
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
    table: Table, study: Study, records: list[RecordSet], calendar: Calendar, size: int
) -> None:
    """Expand a table of one row a person to `size` periods, with a column for each summary."""
    database, first_time = table.database, 1 - study.data.history
    afters = [x.after(table.scope, study) for x in records]
    numbered = Sql("*, CAST(row_number() OVER (ORDER BY person) AS INTEGER) AS number")
    people = table.store("entrants", select(table.relation, numbered), table.size)
    grid = step("cohort/layouts/expand_persons", people=people, first_time=first_time).relation
    table.relation, table.size = grid, size
    for index, (own, after) in enumerate(zip(records, afters, strict=True)):
        with located(f"[records.{own.name}]"):
            own.require_the_scale_of(calendar.entry)
            scale = scale_of(own.section, calendar, study)
        windows = _Windows(own, scale, first_time, grid, database.has_row_frames)
        value = windows.finished()
        rows = windows.summary(own.joined_to(people, windows.person_values, after))
        found = table.store("summary", rows, size)
        if size and not summarise(database, found, {0: count(TRUE)})[0]:
            table.warn(own.no_match)
        result = column(f"record_{index}", value.kind)
        table.scope.columns[own.name] = result
        table.added.add(result)
        if own.meaning != PLAIN:
            table.scope.meanings[own.name] = own.meaning
        # One join at a time, since each needs memory of its own until the query ends.
        table.apply("cohort/records/with_summary", summary=found, value={result.value: value})
        database.drop(found)
    database.drop(people)


@dataclass(frozen=True)
class _Windows:
    """The queries that summarise one set of records over the windows of `periods`."""

    records: RecordSet
    scale: Scale
    first_time: int
    periods: Sql
    has_row_frames: bool

    @property
    def person_values(self) -> dict[str, Expr]:
        """The values that a record needs from its person's row."""
        values = {name: column(name) for name in ("number", "entry", "last_time")}
        values[_CLOSES.value] = self.scale.closes(column("last_time"))
        if self.records.section.window:
            values[_OPENS.value] = self.scale.opens(literal(self.first_time))
        return values

    @property
    def _in_reach(self) -> Expr:
        """Whether a record lies in any of its person's windows."""
        day, last_day = map(self.scale.point, self.records.days)
        return (day <= _CLOSES) & (last_day > _OPENS if self.records.section.window else TRUE)

    @property
    def _integer_type(self) -> Sql:
        return Sql("INTEGER" if self.records.kind is Kind.DATE else "BIGINT")

    def summary(self, rows: Sql) -> Step:
        """Rows of `number, time, value`, where the window is not empty."""
        section, scale = self.records.section, self.scale
        days = {"closes": scale.position(scale.closes(TIME))}
        if section.window:
            days["opens"] = scale.position(scale.opens(TIME))
        windows = step("cohort/records/record_windows", periods=self.periods, days=days)
        if section.summary == "covered":
            day, last_day = self.records.days
            day, last_day = scale.first_covered(day), scale.position(scale.point(last_day))
            eras = step(
                "cohort/records/record_eras",
                records=rows,
                day=day,
                last_day=last_day,
                in_reach=self._in_reach,
            )
            return step("cohort/records/covered_share", eras=eras, windows=windows)
        cells, result = self._cells(rows), self._summary.result
        if (section.window and (section.end or section.extend)) or not self.has_row_frames:
            touched = step("cohort/records/expand_spells", cells=cells)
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
            reach=Sql("closes - opens - 1" if section.window else "NULL"),
            integer=self._integer_type,
            frame=Sql("reach" if section.window else "UNBOUNDED"),
        )

    def finished(self) -> Expr:
        """The summary as a column of the person-periods, with `fill` where the window is empty."""
        records, section = self.records, self.records.section
        value = column("summary.value", records.value.kind)
        if section.summary == "days_since":
            value = self.scale.since(value)
        if value.kind is Kind.NUMBER:
            value = sql("CAST({0} AS DOUBLE)", value)
        if section.fill is None:
            return call("coalesce", value, 0 if section.summary in _ZERO_IF_EMPTY else NULL)
        with located(f"`records.{records.name}.fill`"):
            written = spelled(section.fill) if records.meaning.as_number else section.fill
            fill = convert(number(written), records.value.kind)
        return call("coalesce", value, fill)

    @property
    def _summary(self) -> Summary:
        is_number = self.records.value.kind is Kind.NUMBER
        return _SUMMARIES[self.records.section.summary] if is_number else _LAST_LABEL

    def _cells(self, rows: Sql) -> Step:
        section, scale = self.records.section, self.scale
        day, last_day = map(scale.point, self.records.days)
        latest = scale.moment(self.records.days[1])
        placed = step(
            "cohort/records/place_records",
            records=rows,
            in_reach=self._in_reach,
            first_time=self.first_time,
            enters=scale.enters(day),
            leaves=scale.leaves(last_day) if section.window else NULL,
            day=scale.position(day),
            integer=self._integer_type,
            value=latest if section.summary == "days_since" else self.records.value,
        )
        keys, summary = Sql("enters, leaves"), self._summary
        return _merged(self._by_day(placed, keys), keys, summary.records, summary.merged)

    def _by_day(self, cells: Step, keys: Sql) -> Step:
        """`last` averages the numbers of one day. Of labels, it takes the last in the alphabet."""
        if self.records.section.summary != "last":
            return cells
        merged = "sum(value)" if self.records.value.kind is Kind.NUMBER else "max(value)"
        return _merged(cells, Sql(f"{keys}, day"), "sum(records)", merged)


def _merged(cells: Step, keys: Sql, records: str, value: str) -> Step:
    return step(
        "cohort/records/merge_records",
        cells=cells,
        kept=Sql(keys.removesuffix(", day")),
        keys=keys,
        records=sql(records),
        value=sql(value),
    )
