"""Errors and warnings about rows, held back until it is known who is eligible.

Each method flags the rows of a relation that meet a condition. Only eligible people's rows count.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.errors import counted, people
from sqlgcomp.io.sources import Source
from sqlgcomp.language.tree import PERSON, TIME, TRUE, Expr, Kind, Sql, column

# A message holds these marks where its counts will go, as in "3 rows" and "2 people".
ROWS, SKIPPED_PERIODS, PEOPLE = "\0rows", "\0skipped", "\0people"


class Reason(NamedTuple):
    """Why someone is not in the cohort."""

    clause: str
    """Words that can follow "who"."""
    criterion: str
    """What they fail to meet, as the `attrition` table names it."""
    is_stated: bool = False
    """Whether the study itself asks for this exclusion, which then needs no warning."""


@dataclass
class CleaningLog:
    database: Database
    left_out: dict[Reason, int] = field(default_factory=dict)
    """How many people are not in the cohort, by the first reason that applies, in order."""
    unusable: dict[Reason, Expr] = field(default_factory=dict)
    """The first rows that leave out a person who meets `data.where`."""
    sources: list[Source] = field(default_factory=list)
    """The tables of records and the code lists that were read."""
    _faults: list[tuple[Sql, str]] = field(default_factory=list)
    _notes: list[tuple[Sql, str]] = field(default_factory=list)
    _changes: list[tuple[Sql, Expr, str]] = field(default_factory=list)

    def fault(self, relation: Sql, condition: Expr, message: str) -> None:
        """Flag rows that are an error."""
        self._faults.append((self._flag(relation, condition, PERSON), message))

    def note(self, relation: Sql, condition: Expr, message: str) -> None:
        """Flag rows for a warning, whether or not the cohort keeps them."""
        self._notes.append((self._flag(relation, condition, PERSON), message))

    def filled(self, relation: Sql, condition: Expr, message: str) -> None:
        """Flag rows that were filled in. The warning counts those that the cohort keeps."""
        self._changes.append((self._flag(relation, condition, PERSON, TIME), TRUE, message))

    def censored(self, relation: Sql, condition: Expr, message: str) -> None:
        """Flag rows that were made a person's last. The warning counts those still at risk."""
        leaves = column("leaves", Kind.CONDITION)
        self._changes.append((self._flag(relation, condition, PERSON, TIME), leaves, message))

    def refuse_faults(self, people: Sql) -> None:
        problems = []
        for flagged, message in self._faults:
            query = step("cohort/count_flagged_rows", flagged=flagged, people=people)
            ((rows, persons),) = self.database.rows(query)
            problems += [_worded(message, rows, persons)] if rows else []
        self.database.monitor.refuse(problems)

    def report_changes(self, periods: Sql, people: Sql) -> None:
        for flagged, message in self._notes:
            query = step("cohort/count_flagged_rows", flagged=flagged, people=people)
            self._warn(flagged, query, message)
        for flagged, kept, message in self._changes:
            query = step(
                "cohort/count_kept_rows", flagged=flagged, people=people, periods=periods, kept=kept
            )
            self._warn(flagged, query, message)

    def _flag(self, relation: Sql, condition: Expr, *keys: Expr) -> Sql:
        name = self.database.new_name("flagged")
        return self.database.create(name, select(relation, keys, condition))

    def _warn(self, flagged: Sql, counts: Step, message: str) -> None:
        ((rows, persons),) = self.database.rows(counts)
        self.database.drop(flagged)
        if rows:
            self.database.monitor.warn(_worded(message, rows, persons))


def _worded(message: str, rows: int, persons: int) -> str:
    message = message.replace(SKIPPED_PERIODS, counted(rows, "skipped period"))
    return message.replace(ROWS, counted(rows, "row")).replace(PEOPLE, people(persons))
