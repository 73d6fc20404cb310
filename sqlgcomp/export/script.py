"""A script's statements: those that made the cohort, and those that are added to them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from sqlgcomp.engine.local import Local, Made
from sqlgcomp.engine.steps import Step
from sqlgcomp.export.text import comments, laid_out, words
from sqlgcomp.language.tree import Sql

_ENTRANCE = (
    "The study's columns under internal names. The long expressions only trim text, read numbers",
    "and dates from it, and turn the many spellings of a missing value into NULL.",
)


def needed(journal: Sequence[Made], text: str) -> list[Made]:
    """All that must be made, in order, before a query can run."""
    wanted, found = words(text), []
    for made in reversed(journal):
        if made.name in wanted:
            found.append(made)
            wanted.remove(made.name)
            wanted |= words(made.query.text) if made.query else set()
    return found[::-1]


def is_repeatable(database: Local, relation: Sql) -> bool:
    """Whether DuckDB can make the relation without Python, or the files that Python left for it."""
    return all(
        made.query and database.scratch.name not in made.query.text
        for made in needed(database.journal, relation)
    )


@dataclass
class Script:
    database: Local
    _added: list[Made] = field(default_factory=list)
    _notes: dict[str, Sequence[str]] = field(default_factory=lambda: {"entered": _ENTRANCE})

    def add(self, name: str, query: Step, *notes: str) -> Sql:
        """A table that the script makes, and that this run has no need of."""
        self._added.append(Made(name, query))
        self._notes[name] = notes
        return Sql(name)

    def statements(self, last: Step) -> Iterator[str]:
        tables = needed([*self.database.journal, *self._added], last.text)
        own = {made.name: made.kind for made in tables if made.kind != "DATABASE"}
        yield "\n".join(
            [comments(["Start afresh, so that a step that fails cannot leave an earlier answer."])]
            + [f"DROP {kind} IF EXISTS temp.{name};" for name, kind in own.items()]
        )
        for made in tables:
            assert made.query
            notes = comments(self._notes.get(made.name, ())).splitlines()
            create = [f"CREATE OR REPLACE TEMP {made.kind} {made.name} AS"] * (made.name in own)
            yield "\n".join([*notes, *create, laid_out(made.query.text)]) + ";"
        yield laid_out(last.text) + ";"
