"""Open each table of records, select its rows, and match them to people."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from sqlgcomp.cohort.cleaning_log import PEOPLE
from sqlgcomp.cohort.layouts.calendar import NO_DATE, parse_key, row_value
from sqlgcomp.cohort.names import compared_with_text, names_in
from sqlgcomp.cohort.records.codes import CodeLists
from sqlgcomp.cohort.records.matching import Side, comparable_ids
from sqlgcomp.cohort.records.scales import extended
from sqlgcomp.cohort.table import Table
from sqlgcomp.engine.aggregates import count, summarise
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import select, step
from sqlgcomp.errors import DataError, Problems, StudyError, counted, located
from sqlgcomp.io.columns import identifier, require, type_columns
from sqlgcomp.io.sources import Source, open_source
from sqlgcomp.language.binding import Scope, Use, find_name
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.functions import convert
from sqlgcomp.language.meanings import PLAIN, Meaning
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import FALSE, NULL, PERSON, TRUE, Expr, Kind, Sql, column, sql, test
from sqlgcomp.study import Records, Study
from sqlgcomp.study.source import Sourced

OWNER = column("owner", Kind.TEXT)
"""The column of `data.person`."""
_IS_A_DAY = "({0} BETWEEN DATE '0001-01-01' AND DATE '9999-12-31')"
_KEY, _DAY, _END = column("key"), column("day"), column("end_day")
_NO_TIME = {Kind.DATE: NO_DATE, Kind.NUMBER: sql("CAST(NULL AS DOUBLE)")}


@dataclass(frozen=True)
class RecordSet:
    """The records that a [records] section selects, as rows of `key, day, last_day, value`."""

    name: str
    section: Records
    relation: Sql
    owner: Expr
    """The value of a person's row that `key` matches."""
    value: Expr
    meaning: Meaning
    """What the source says of `value`, such as the order of its levels."""
    kind: Kind
    """Whether the records are placed by dates or by numbers."""

    @property
    def days(self) -> tuple[Expr, Expr]:
        return column("day", self.kind), column("last_day", self.kind)

    @property
    def no_match(self) -> str:
        return (
            f"[records.{self.name}] finds no record for anyone. Check its `id`, `where`, `codes` "
            "and dates."
        )

    def where(self, rows: Expr) -> Self:
        return replace(self, relation=select(self.relation, where=rows).relation)

    def require_the_scale_of(self, entry: Expr) -> None:
        if self.kind is Kind.NUMBER and entry.kind is Kind.DATE:
            raise DataError(_not_a_date(self.section.date, self.kind))
        if self.kind is not entry.kind:
            raise StudyError(
                "they are placed by date, so `data.entry` must be a date. Turn a count of days "
                "into one: \"DATE '1960-01-01' + days\". Or place the records by numbers too."
            )

    def joined_to(self, persons: Sql, values: dict[str, Expr], after: Expr | None = None) -> Sql:
        """Each record from `after` on, with `values` from its person's row."""
        return step(
            "cohort/records/join_people",
            records=self.relation,
            people=persons,
            values=values | {"key": self.owner, "earliest": after or _NO_TIME[self.kind]},
            condition=test("last_day >= earliest") if after else TRUE,
        ).relation

    def after(self, scope: Scope, study: Study) -> Expr | None:
        """The date from which a person's records count. `entry` in that key means time zero."""
        if self.section.after is None:
            return None
        known = scope.names

        def change(node: Expr) -> Expr | None:
            is_entry = node.op == "name" and node.value.casefold() == "entry"
            return parse_key(known, study.data.entry or "0") if is_entry else None

        with located(f"`records.{self.name}.after`"):
            syntax = parse_key(known, self.section.after).rewrite(change)
            return convert(row_value(scope, syntax), self.kind)


class _File(NamedTuple):
    source: Source
    scope: Scope
    keys: list[Expr]
    """A record's id and its person's, in one type."""


def read_records(table: Table, study: Study) -> list[RecordSet]:
    """The records of every [records] section. Sections that share a file open it once."""
    files: dict[Sourced, dict[str, Records]] = {}
    for name, section in study.records.items():
        reading = {key: getattr(section, key) for key in Sourced.model_fields}
        reading["id"] = section.id or study.data.person or study.data.id
        files.setdefault(Sourced(**reading), {})[name] = section
    records, problems, lists = {}, Problems(), CodeLists(table)
    for file, sections in files.items():
        with problems.collecting():
            with located(f"[records.{next(iter(sections))}]"):
                source = open_source(table.database, file)
                id_name = require(source, str(file.id), "id")
                key = identifier(source, id_name)
                texts = [text for x in sections.values() for text in (x.date, x.end, x.where)]
                source.ask(_columns(source, [x.value for x in sections.values()]))
                source.ask(_columns(source, [x.codes.column for x in sections.values() if x.codes]))
                scope = _scope(source, texts, compared_with_text(texts))
                _untype_blanks(source, scope.columns)
            table.cleaning_log.sources.append(source)
            record_id = Side(
                source.database, source.relation, key, source.meanings[id_name].caseless
            )
            person_id = Side(table.database, table.relation, OWNER if study.data.person else PERSON)
            opened = _File(source, scope, comparable_ids([record_id, person_id]))
            for name in sections:
                with problems.collecting(), located(f"[records.{name}]"):
                    records[name] = _select_records(table, study, name, opened, lists)
    problems.refuse()
    return [records[name] for name in study.records]


def _scope(source: Source, keys: Sequence[str | None], codes: Sequence[str | None]) -> Scope:
    """Type the columns that some keys read. Those that `codes` read keep their spelling."""
    typed = type_columns(source, _columns(source, keys), [[x] for x in _columns(source, codes)])
    scope = Scope(
        lambda _: NULL, "zero", list(source.types), typed.columns, meanings=typed.meanings
    )
    scope.stray_text = {typed.columns[name]: error for name, error in typed.stray_text.items()}
    return scope


def _untype_blanks(source: Source, columns: dict[str, Expr]) -> None:
    """Remove the type of columns that are blank in every row, which would pass for numbers."""
    counts = {name: count(~x.is_missing) for name, x in columns.items() if x.kind is Kind.NUMBER}
    filled = summarise(source.database, source.relation, counts)
    columns |= {name: NULL for name, rows in filled.items() if not rows}


def _columns(source: Source, keys: Sequence[str | None]) -> list[str]:
    names = (find_name(name, source.types) for name in names_in(keys))
    return list(dict.fromkeys(filter(None, names)))


def _select_records(
    table: Table, study: Study, name: str, file: _File, lists: CodeLists
) -> RecordSet:
    source, scope, keys = file
    section, database, wanted = study.records[name], source.database, TRUE
    if section.where:
        with located("`where`"):
            wanted = convert(row_value(scope, parse(section.where)), Kind.CONDITION)
    if section.codes:
        wanted &= lists.has_code(source, section.codes)
    rows = select(source.relation, where=wanted).relation
    day = _date(database, scope, rows, "date", section.date, _kind_of_entry(table, study))
    end = _date(database, scope, rows, "end", section.end, day.kind) if section.end else day
    if end.kind is not day.kind:
        raise DataError(
            f"`date` is {day.kind.value} and `end` is {end.kind.value}. Make them alike."
        )
    value, meaning = _value(source.where(wanted), section, name, table.categories)
    last_day = end
    if section.end and end.kind is Kind.DATE:
        last_day = sql("least({0}, DATE '9999-12-31')", end, kind=Kind.DATE)
    values = {
        "key": keys[0],
        "day": day,
        "end_day": end,
        "last_day": extended(last_day, section, study),
        "value": value,
    }
    relation = table.database.receive(database, select(rows, values))
    stored = column("value", value.kind if section.reads_values else Kind.NUMBER)
    return _usable(table, RecordSet(name, section, relation, keys[1], stored, meaning, day.kind))


def _value(
    source: Source, section: Records, name: str, categories: list[str]
) -> tuple[Expr, Meaning]:
    """Type the value in the selected rows: it may be numbers for one test, words for another."""
    if not section.value or not section.reads_values:
        return NULL, PLAIN
    is_label = section.summary == "last" and find_name(name, categories)
    codes = [section.value] if is_label else compared_with_text([section.value])
    scope = _scope(source, [section.value], codes)
    with located("`value`"):
        syntax = parse_key(scope.columns, section.value)
        if section.summary != "last":
            return convert(row_value(scope, syntax), Kind.NUMBER), PLAIN
        meaning = scope.meaning(syntax)
        return row_value(scope, syntax, Use.CATEGORY if meaning.as_number else Use.VALUE), meaning


def _kind_of_entry(table: Table, study: Study) -> Kind:
    """Whether time zero is a number or a date. One that will come from records is a date."""
    with suppress(StudyError):
        if row_value(table.scope, study.data.entry or "0").kind is Kind.NUMBER:
            return Kind.NUMBER
    return Kind.DATE


def _date(database: Database, scope: Scope, rows: Sql, key: str, text: str, usual: Kind) -> Expr:
    """Bind a record's `date` or `end`. `usual` is the kind that is expected."""
    with located(f"`{key}`"):
        tree = row_value(scope, text)
        if tree.kind is usual or tree.kind is Kind.DATE:
            return tree
        # A column that is blank in every row has no kind of its own.
        if not summarise(database, rows, {0: count(~tree.is_missing)})[0]:
            return _NO_TIME[usual]
        if tree.kind is not Kind.NUMBER:
            raise DataError(_not_a_date(text, tree.kind))
        return tree


def _not_a_date(text: str, kind: Kind) -> str:
    return (
        f"`{text}` is {kind.value}, not a date. Write its dates as 2020-01-31, give a "
        "`date_format`, or turn a count of days into one: \"DATE '1960-01-01' + days\"."
    )


def _usable(table: Table, records: RecordSet) -> RecordSet:
    """Count and leave out the records that cannot be placed or have nothing to summarise."""
    section = records.section
    undated = ~test(_IS_A_DAY, _DAY).is_true if records.kind is Kind.DATE else _DAY.is_undefined
    blanks = {"an id": _KEY.is_missing, "a date": undated}
    if section.reads_values:
        blanks["a value"] = records.value.is_undefined
    blank = any_of(list(blanks.values()))
    broken = ~blank & ~(_END >= _DAY).is_true if section.end else FALSE
    counts = {tree: count(tree) for tree in (TRUE, broken, *blanks.values())}
    found = summarise(table.database, records.relation, counts)
    lacking = [f"{found[tree]:,} without {what}" for what, tree in blanks.items() if found[tree]]
    if lacking:
        table.warn(
            f"Left out of the {counted(found[TRUE], 'record')} of [records.{records.name}]: "
            f"{', '.join(lacking)}."
        )
    if found[broken]:
        owned = records.where(broken).joined_to(table.relation, {"person": PERSON})
        date, end = section.date, section.end
        message = (
            f"In [records.{records.name}]: `{end}` is missing, or comes before `{date}`, in "
            f'records of {PEOPLE}. Say how long those last, as in end = "greatest({end}, {date})" '
            "for one day, or leave them out with `where`."
        )
        table.cleaning_log.fault(owned, TRUE, message)
    return records.where(~blank & ~broken) if lacking or found[broken] else records
