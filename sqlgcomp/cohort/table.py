"""A table of person-periods that can grow columns, and the names that a study knows them by."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count as numbers
from itertools import pairwise
from typing import Any, NamedTuple

from sqlgcomp.cohort.cleaning_log import ROWS, CleaningLog
from sqlgcomp.engine.aggregates import Key, count, earliest, in_groups, summarise
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import Fragment, Step, select, step
from sqlgcomp.errors import counted
from sqlgcomp.language import history
from sqlgcomp.language.binding import Scope, Use, find_name
from sqlgcomp.language.functions import defined
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import (
    FALSE,
    PERIOD,
    PERSON,
    TIME,
    TRUE,
    Expr,
    Sql,
    column,
    integer,
    literal,
    sql,
)

PREVIEW_ROWS = 100_000
"""How many rows a preview of a large table reads."""
_AT_ONCE = 50
_MOST_PARTS = 32
"""Each part of a join reads the whole source, unless its rows lie roughly in the order of ids."""
FIRST_PERIOD = "\0period"
Fault = tuple[Expr, str]
"""A condition that marks invalid rows, and the error, with the marks ROWS and FIRST_PERIOD."""


class Joined(NamedTuple):
    """The smaller side of a join by person, and its column of people's numbers."""

    relation: Sql
    person: Expr = PERSON


class Table:
    """Rows have a `person` and, once expanded, a `time`: 1 at time zero, and less in history."""

    def __init__(self, database: Database, relation: Sql, start: int) -> None:
        self.database, self.relation, self.start = database, relation, start
        self.scope = Scope(self._lowest, "zero", [])
        self.cleaning_log = CleaningLog(database)
        self.time_name = "time"
        """What the study calls the period."""
        self.entry: Expr | None = None
        """Time zero, where the periods were cut from a span of follow-up."""
        self.time_in_data = TIME
        """What `period` turns into a row's period in the data. A trial's own time would not do."""
        self.categories: list[str] = []
        """The names that the study treats as categorical."""
        self.added: set[Expr] = set()
        """The columns that were computed here, and not read."""
        self.unfilled: dict[Expr, Expr] = {}
        """For each column whose blanks were filled, the column as it was recorded."""
        self.size = 0
        """About how many rows there are, once they have been counted."""
        self.span: float = math.inf
        """At most how many periods the rows cover, history included."""
        self._rewritten: dict[Expr, Expr] = {}
        self._complete: dict[Expr, bool] = {}
        self._stored: list[Sql] = []
        self._computed: dict[Expr, Expr] = {}
        self._lowest_levels: dict[Expr, Expr] = {}
        self._serial = numbers()

    @property
    def columns(self) -> dict[str, Expr]:
        """The columns under the study's names, all but the period."""
        return {name: tree for name, tree in self.scope.columns.items() if tree != PERIOD}

    def warn(self, message: str) -> None:
        self.database.monitor.warn(message)

    def as_recorded(self, tree: Expr) -> Expr:
        return self.unfilled.get(tree, tree)

    def rebind(self, old: Expr, new: Expr) -> None:
        """Let the study's name for one column stand for another."""
        self.scope.columns[str(self.scope.label(old))] = new

    def period(self, time: int) -> int:
        """The number of the period that is `time` into follow-up, in the data or in a trial."""
        return time + self.start - 1

    def named_periods(self, times: Iterable[int]) -> str:
        """Such as "periods 1, 2, 5", for a message."""
        periods = sorted(map(self.period, times))
        shown = ", ".join(map(str, periods[:8])) + (" and others" if periods[8:] else "")
        return f"period{'s' if periods[1:] else ''} {shown}"

    def replace(self, query: Step, joined: Joined | None = None) -> None:
        """Store the rows of `query`, which may read this table, in place of the table's own."""
        self.relation = self.store("periods", query, self.size, joined)
        for old in self._stored:
            self.database.drop(old)
        self._stored = [self.relation]

    def apply(self, name: str, **placeholders: Fragment) -> None:
        """Replace the rows by those of sql/NAME.sql, which reads this table as `$periods`."""
        self.replace(step(name, periods=self.relation, **placeholders))

    def keep(self, rows: Expr) -> None:
        self.relation = select(self.relation, where=rows).relation

    @contextmanager
    def temporary_columns(self) -> Iterator[None]:
        """After the block, the table is without the columns that were added inside it."""
        relation, stored, self._stored = self.relation, self._stored, []
        yield
        self.relation, self._stored = relation, self._stored + stored
        self.forget()

    def store(self, stem: str, query: Step, rows: int, joined: Joined | None = None) -> Sql:
        """Keep about `rows` rows like this table's own, in memory if there is room."""
        name = self.database.new_name(stem)
        if self.database.is_large(rows * (len(self.scope.columns) + len(self._computed) + 3)):
            return self.database.create_compact(name, query, self._parts(joined) if joined else ())
        return self.database.create(name, query)

    def _parts(self, joined: Joined) -> list[Expr]:
        """Ranges of people, for each of which the join fits in memory. Empty if all of it does.

        A join that goes to disk is several times slower, and scatters each range over the file.
        """
        sizes = {"rows": count(TRUE), "last": sql("max({0})", joined.person)}
        found = summarise(self.database, joined.relation, sizes)
        parts = min(math.ceil(found["rows"] / self.database.limits.join_rows), _MOST_PARTS)
        if parts < 2:
            return []
        bounds = [integer((found["last"] + 1) * index // parts) for index in range(parts + 1)]
        return [(first <= PERSON) & (stop > PERSON) for first, stop in pairwise(bounds)]

    def add(self, trees: Mapping[Key, Expr], layers: Layers | None = None) -> dict[Key, Expr]:
        """Add a column for each expression, which may read `layers`. Returns the new columns."""
        if not trees:
            return {}
        layers = layers or Layers(f"window_{next(self._serial)}_")
        added, values = {}, {}
        for key, tree in trees.items():
            added[key] = new = column(f"value_{next(self._serial)}", tree.kind)
            values[new.value] = self.as_windows(tree, layers)
        kept = Sql(f"* EXCLUDE ({', '.join(layers.names)})" if layers.names else "*")
        query = select(layers.over(self.relation), [kept, values])
        if layers.names:
            self.replace(query)
        else:
            self.relation = query.relation
        self.added.update(added.values())
        return added

    def add_one(self, tree: Expr) -> Expr:
        return self.add({tree: tree})[tree]

    def over_columns(self, trees: Iterable[Expr]) -> list[Expr]:
        """Rewrite expressions to read columns alone. Each history function is stored, once."""
        wanted = list(trees)
        missing: dict[Expr, Expr] = {}

        def note(node: Expr) -> Expr | None:
            if history.is_history(node) and node not in self._computed:
                missing[node] = node
            return node if history.is_history(node) else None

        fresh = [tree for tree in wanted if tree not in self._rewritten]
        for tree in fresh:
            tree.rewrite(note)
        self._computed |= self.add(missing)
        self._rewritten |= {tree: self._using_stored(tree) for tree in fresh}
        return [self._rewritten[tree] for tree in wanted]

    def _using_stored(self, tree: Expr) -> Expr:
        """Rewrite an expression to read the history functions that are already stored."""
        return tree.substitute({PERIOD: TIME + (self.start - 1), **self._computed})

    def as_windows(self, tree: Expr, layers: Layers) -> Expr:
        """Rewrite an expression for one query, with any history that is not stored in `layers`."""
        return history.as_windows(self._using_stored(tree), layers)

    def forget(self) -> None:
        """Clear the caches, after the rows or their values have changed."""
        for remembered in (self._computed, self._rewritten, self._complete, self._lowest_levels):
            remembered.clear()

    def summarise(self, aggregates: Mapping[Key, Expr]) -> dict[Key, Any]:
        rewritten = dict(zip(aggregates, self.over_columns(aggregates.values()), strict=True))
        return summarise(self.database, self.relation, rewritten)

    def aggregate(self, tree: Expr) -> Any:
        return self.summarise({tree: tree})[tree]

    def count(self, rows: Expr) -> int:
        return self.aggregate(count(rows))

    def extremes(self, values: Mapping[Key, Expr]) -> dict[Key, tuple[float, float]]:
        """The minimum and maximum of each value. Both are None if it is always missing."""
        ends = ("min", "max")
        found = self.summarise(
            {(key, end): sql(end + "({0})", x) for key, x in values.items() for end in ends}
        )
        return {key: (found[key, "min"], found[key, "max"]) for key in values}

    def find(self, conditions: Mapping[Key, Expr]) -> dict[Key, tuple[int, int]]:
        """For each condition that holds somewhere: in how many rows, and the first such period."""
        rows = self.summarise({key: count(x) for key, x in conditions.items() if x != FALSE})
        firsts = {key: earliest(conditions[key], self.time_in_data) for key in rows if rows[key]}
        times = self.summarise(firsts)
        return {key: (rows[key], self.period(int(time))) for key, time in times.items()}

    def refuse(self, faults: Iterable[Fault]) -> None:
        """Raise an error for every fault that some row has."""
        listed = list(faults)
        found = self.find({index: condition for index, (condition, _) in enumerate(listed)})
        self.database.monitor.refuse(
            listed[index][1].replace(ROWS, counted(rows, "row")).replace(FIRST_PERIOD, str(period))
            for index, (rows, period) in found.items()
        )

    def incomplete(self, trees: Iterable[Expr]) -> set[Expr]:
        """The expressions that are missing or undefined in some row of follow-up."""
        wanted = list(trees)
        fresh = [x for x in wanted if x not in self._complete and x not in (TRUE, PERIOD)]
        found = self.summarise({x: count(x.is_undefined & (TIME >= 1)) for x in fresh})
        self._complete |= {tree: not rows for tree, rows in found.items()}
        return {tree for tree in wanted if not self._complete.get(tree, True)}

    def varying(
        self, trees: Iterable[Expr], rows: Expr = TRUE, blanks: bool = False, preview: bool = False
    ) -> dict[Expr, int]:
        """The expressions that change within a person, and in how many people each does.

        With `blanks`, a value that comes and goes is a change. A `preview` reads the first rows
        only, which is enough to show that most columns of a large table do change.
        """
        wanted = list(dict.fromkeys(trees))
        found: dict[Expr, int] = {}
        self.over_columns(wanted)
        test = "min({0}) <> max({0})" + (" OR count({0}) NOT IN (0, count(*))" if blanks else "")
        read = self.relation
        if preview:
            read = step("engine/head", relation=read, rows=PREVIEW_ROWS).relation
        # Each person has a sum for each column, and those of many columns outgrow the memory.
        for group in in_groups(wanted, _AT_ONCE):
            changes = {f"changes_{i}": sql(test, x) for i, x in enumerate(self.over_columns(group))}
            counts = [count(column(name)) for name in changes]
            query = step("cohort/varying", counts=counts, changes=changes, periods=read, rows=rows)
            (row,) = self.database.rows(query)
            found |= {tree: people for tree, people in zip(group, row, strict=True) if people}
        return found

    def value(self, text: str, use: Use = Use.VALUE) -> Expr:
        """Bind a study's key, which names a column or else holds an expression."""
        known = find_name(text, self.scope.names)
        return defined(self.scope.column(text) if known else self.scope.bind(text, use=use))

    def _lowest(self, tree: Expr) -> Expr:
        if tree not in self._lowest_levels:
            lowest = self.aggregate(sql("min({0})", tree))
            self._lowest_levels[tree] = literal(lowest if isinstance(lowest, float | str) else None)
        return self._lowest_levels[tree]
