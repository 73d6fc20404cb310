"""What was done to the rows on their way in, to be told once it is known who is eligible."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import step
from sqlgcomp.io.sources import Source
from sqlgcomp.language.tree import PERSON, TIME, TRUE, Expr, Kind, Sql, column

NO_RECORD, INELIGIBLE = "have no record that gives an entry date", "do not meet `data.where`"
EXPECTED = (NO_RECORD, INELIGIBLE)
"""Reasons to leave people out that the study itself states, and that need no warning."""


@dataclass
class CleaningLog:
    database: Database
    left_out: dict[str, int] = field(default_factory=dict)
    """People who are not in the cohort, by a reason that can follow "who"."""
    sources: list[Source] = field(default_factory=list)
    """Those of records and code lists."""
    _faults: list[tuple[Sql, Callable[[int], str]]] = field(default_factory=list)
    _notes: list[tuple[Sql, Callable[[int, int], str]]] = field(default_factory=list)
    _changes: list[tuple[Sql, Expr, Callable[[int, int], str]]] = field(default_factory=list)

    def fault(self, relation: Sql, condition: Expr, wording: Callable[[int], str]) -> None:
        """An error if any of these rows is an eligible person's, worded from the count of them."""
        self._faults.append((self._mark(relation, condition, PERSON), wording))

    def note(self, relation: Sql, condition: Expr, wording: Callable[[int, int], str]) -> None:
        """A warning about those of these rows that are eligible people's, kept or not."""
        self._notes.append((self._mark(relation, condition, PERSON), wording))

    def filled(self, relation: Sql, condition: Expr, wording: Callable[[int, int], str]) -> None:
        """A warning about those of these rows that the cohort keeps: their count, and people's."""
        self._changes.append((self._mark(relation, condition, PERSON, TIME), TRUE, wording))

    def censored(self, relation: Sql, condition: Expr, wording: Callable[[int, int], str]) -> None:
        """Like `filled`, for rows that were made a person's last."""
        leaves = column("leaves", Kind.CONDITION)
        self._changes.append((self._mark(relation, condition, PERSON, TIME), leaves, wording))

    def refuse_faults(self, people: Sql) -> None:
        problems = []
        for marks, wording in self._faults:
            ((_, found),) = self.database.rows(
                step("cohort/marked_people", marks=marks, people=people)
            )
            problems += [wording(found)] if found else []
        self.database.monitor.refuse(problems)

    def report_changes(self, periods: Sql, people: Sql) -> None:
        counts = [
            (x, step("cohort/marked_people", marks=x, people=people), y) for x, y in self._notes
        ]
        counts += [
            (
                x,
                step("cohort/marked_rows", marks=x, people=people, periods=periods, condition=kept),
                y,
            )
            for x, kept, y in self._changes
        ]
        for marks, query, wording in counts:
            ((rows, persons),) = self.database.rows(query)
            self.database.drop(marks)
            if rows:
                self.database.monitor.warn(wording(rows, persons))

    def _mark(self, relation: Sql, condition: Expr, *keys: Expr) -> Sql:
        query = step("engine/select", values=keys, relation=relation, condition=condition)
        return self.database.create(self.database.new_name("marks"), query)
