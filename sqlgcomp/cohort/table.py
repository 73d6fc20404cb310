"""A table of person-periods that can grow columns, and the names that a study knows them by."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count as numbers
from typing import Any

from sqlgcomp.cohort.cleaning_log import CleaningLog
from sqlgcomp.engine.aggregates import Key, count, earliest, in_groups, summarise
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.language import history
from sqlgcomp.language.binding import Scope, Use, find_name
from sqlgcomp.language.functions import defined
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import (
    FALSE,
    NULL,
    PERIOD,
    PERSON,
    TIME,
    TRUE,
    Expr,
    Sql,
    choose,
    column,
    literal,
    sql,
)

GLANCE = 100_000
_AT_ONCE = 50


class Table:
    def __init__(self, database: Database, relation: Sql, start: int) -> None:
        self.database, self.relation, self.start = database, relation, start
        self.scope = Scope(self._lowest, "zero", [])
        self.cleaning_log = CleaningLog(database)
        self.time_name = "time"
        """What the study calls the period."""
        self.entry: Expr | None = None
        """Time zero, where the periods were cut from a span of follow-up."""
        self.last_time: int | None = None
        """Where follow-up with no end was cut, if `estimator.times` had to cut it."""
        self.added: set[Expr] = set()
        """The columns that were computed here, and not read."""
        self.size = 0
        """About how many rows it has, once they have been counted."""
        self.span: float = math.inf
        """At most how many periods it covers, history included."""
        self._plain: dict[Expr, Expr] = {}
        self._complete: dict[Expr, bool] = {}
        self._stored: list[Sql] = []
        self._computed: dict[Expr, Expr] = {}
        self._lowest_levels: dict[Expr, Expr] = {}
        self._serial = numbers()

    def period(self, time: int) -> int:
        """The data's own number for the period that is `time` into follow-up."""
        return time + self.start - 1

    def replace(self, query: Step) -> None:
        """Make the rows of `query`, which may read this table, the table."""
        self.relation = self.store("periods", query, self.size)
        for old in self._stored:
            self.database.drop(old)
        self._stored = [self.relation]

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """After the block, the table is without the columns that were added inside it."""
        relation, stored, self._stored = self.relation, self._stored, []
        yield
        self.relation, self._stored = relation, self._stored + stored
        self.forget()

    def is_large(self, rows: int) -> bool:
        return self.database.is_large(rows * (len(self.scope.columns) + len(self._computed) + 3))

    def store(self, stem: str, query: Step, rows: int) -> Sql:
        """Keep about `rows` rows like this table's own, in memory if there is room."""
        name = self.database.new_name(stem)
        if self.is_large(rows):
            return self.database.create_compact(name, query)
        return self.database.create(name, query)

    def add(self, trees: Sequence[Expr]) -> list[Expr]:
        """Store the values of `trees` as new columns."""
        layers = Layers(f"window_{next(self._serial)}_")
        plain = [history.as_windows(self.recalled(tree), layers) for tree in trees]
        added = [column(f"value_{next(self._serial)}", tree.kind) for tree in trees]
        values = {new.value: tree for new, tree in zip(added, plain, strict=True)}
        kept = Sql(f"* EXCLUDE ({', '.join(layers.names)})" if layers.names else "*")
        query = step(
            "engine/select",
            values=[kept, values],
            relation=layers.over(self.relation),
            condition=TRUE,
        )
        if layers.names:
            self.replace(query)
        else:
            self.relation = query.relation
        self.added.update(added)
        return added

    def plain(self, trees: Iterable[Expr]) -> list[Expr]:
        """`trees` over stored columns alone. History functions are computed once, and kept."""
        wanted = list(trees)
        missing: dict[Expr, None] = {}

        def note(node: Expr) -> Expr | None:
            if history.is_history(node) and node not in self._computed:
                missing[node] = None
            return node if history.is_history(node) else None

        fresh = [tree for tree in wanted if tree not in self._plain]
        for tree in fresh:
            tree.rewrite(note)
        if missing:
            self._computed |= zip(missing, self.add(list(missing)), strict=True)
        self._plain |= {tree: self.recalled(tree) for tree in fresh}
        return [self._plain[tree] for tree in wanted]

    def recalled(self, tree: Expr) -> Expr:
        """`tree`, using whatever parts of it are stored."""
        return tree.substitute({PERIOD: TIME + (self.start - 1), **self._computed})

    def forget(self) -> None:
        """Drop what was remembered of the rows, once they or their values have changed."""
        for remembered in (self._computed, self._plain, self._complete, self._lowest_levels):
            remembered.clear()

    def summarise(self, aggregates: Mapping[Key, Expr]) -> dict[Key, Any]:
        plain = dict(zip(aggregates, self.plain(aggregates.values()), strict=True))
        return summarise(self.database, self.relation, plain)

    def extremes(self, values: Mapping[Key, Expr]) -> dict[Key, tuple[float, float]]:
        """The lowest and highest of each. Both are None for one that is always missing."""
        ends = ("min", "max")
        found = self.summarise(
            {(key, end): sql(end + "({0})", x) for key, x in values.items() for end in ends}
        )
        return {key: (found[key, "min"], found[key, "max"]) for key in values}

    def find(self, conditions: Mapping[Key, Expr]) -> dict[Key, tuple[int, int]]:
        """For each condition that holds somewhere: in how many rows, and the first such period."""
        rows = self.summarise({key: count(x) for key, x in conditions.items() if x != FALSE})
        times = self.summarise({key: earliest(conditions[key]) for key in rows if rows[key]})
        return {key: (rows[key], self.period(time)) for key, time in times.items()}

    def refuse(self, faults: Iterable[tuple[Expr, Callable[[int, int], str]]]) -> None:
        """Raise an error for every fault that occurs, worded from its rows and first period."""
        listed = list(faults)
        found = self.find({index: condition for index, (condition, _) in enumerate(listed)})
        self.database.monitor.refuse(listed[index][1](*found[index]) for index in found)

    def incomplete(self, trees: Iterable[Expr]) -> set[Expr]:
        """Those of `trees` that are missing or undefined in some row of follow-up."""
        wanted = list(trees)
        fresh = [x for x in wanted if x not in self._complete and x not in (TRUE, PERIOD)]
        last = self.summarise({x: sql("max({0})", choose(x.is_undefined, TIME)) for x in fresh})
        self._complete |= {tree: (time or 0) < 1 for tree, time in last.items()}
        return {tree for tree in wanted if not self._complete.get(tree, True)}

    def varying(
        self, trees: Iterable[Expr], rows: Expr = TRUE, blanks: bool = False, glance: bool = False
    ) -> dict[Expr, int]:
        """Those of `trees` that change within a person, and in how many people.

        With `blanks`, a value that comes and goes is a change. A `glance` reads the first rows
        only, which is enough to show that most columns of a large table do change.
        """
        wanted = list(dict.fromkeys(trees))
        self.plain(wanted)
        # Each person has a sum for each column, and those of many columns outgrow the memory.
        found = (
            self._varying(group, rows, blanks, glance) for group in in_groups(wanted, _AT_ONCE)
        )
        return {tree: people for own in found for tree, people in own.items()}

    def _varying(
        self, wanted: Sequence[Expr], rows: Expr, blanks: bool, glance: bool
    ) -> dict[Expr, int]:
        test = "min({0}) <> max({0})" + (" OR count({0}) NOT IN (0, count(*))" if blanks else "")
        changes = {f"changes_{i}": sql(test, x) for i, x in enumerate(self.plain(wanted))}
        counts = [count(column(name)) for name in changes]
        head = step("engine/head", relation=self.relation, rows=GLANCE) if glance else self.relation
        query = step("cohort/varying", counts=counts, changes=changes, periods=head, condition=rows)
        (row,) = self.database.rows(query)
        return {tree: people for tree, people in zip(wanted, row, strict=True) if people}

    def value(self, text: str, use: Use = Use.VALUE) -> Expr:
        """A key that names a column, or else holds an expression."""
        known = find_name(text, [*self.scope.columns, *self.scope.derived])
        return defined(self.scope.column(text) if known else self.scope.bind(text, use=use))

    def _lowest(self, tree: Expr) -> Expr:
        if tree not in self._lowest_levels:
            (lowest,) = self.summarise({PERSON: sql("min({0})", tree)}).values()
            known = isinstance(lowest, float | str)
            self._lowest_levels[tree] = literal(lowest) if known else NULL
        return self._lowest_levels[tree]
