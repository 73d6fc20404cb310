"""The checked cohort that every estimator starts from."""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sqlgcomp.cohort.cleaning_log import Reason
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, EVENT, IN_FOLLOW_UP, terminal_states
from sqlgcomp.cohort.table import PREVIEW_ROWS, Joined, Table
from sqlgcomp.cohort.target.people import Target
from sqlgcomp.engine.database import Database
from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import step
from sqlgcomp.errors import DataError, counted, people, spelled
from sqlgcomp.language import history
from sqlgcomp.language.binding import Scope, find_name
from sqlgcomp.language.compound import choose
from sqlgcomp.language.factors import Level
from sqlgcomp.language.tree import ONE, PERIOD, PERSON, TIME, ZERO, Expr, Sql, column, literal, sql
from sqlgcomp.study import Study
from sqlgcomp.study.sections import Method

MOST_LEVELS = 2500
FEWEST_NAMED = 5
"""Messages hide a level that fewer people hold, since it could identify them."""
UNIT, WEIGHT = column("unit"), column("weight")
TRIAL, INDIVIDUAL = column("trial"), column("individual")
"""Under [trials]: the period in which a row's trial began, and the number of its real person."""


@dataclass(frozen=True)
class RiskSet:
    """How many people are at risk in a period, and how many leave the risk set in each way."""

    time: int
    at_risk: int
    events: int
    competing: int
    left_during: int
    left_after: int


@dataclass(frozen=True)
class PersonTrials:
    people: int
    """How many are in some trial."""
    candidates: int
    """How many person-periods were at risk when a trial began."""
    left_out: Mapping[Reason, int]
    """How many of those were not eligible, by the first reason that applies, in order."""


@dataclass
class Cohort:
    """`table` holds the rows of sql/cohort/risk_sets.sql, and `people` those of people.sql.

    With `trials`, each person-trial is a person here, in `size` too.
    """

    study: Study
    table: Table
    people: Sql
    read: int
    """How many people the data hold, of whom `size` are eligible."""
    size: int
    horizon: int
    longest: int
    """The longest follow-up in the data, which the horizon may cut."""
    states: tuple[Level, ...] = ()
    """The states of a multistate outcome."""
    groups: tuple[Level, ...] = ()
    """The levels of `by`."""
    grouping: Expr = ZERO
    """The value of `by`."""
    group: Expr = ZERO
    """A person's index in `groups`."""
    sample: Sql | None = None
    """The case-control sample, once one method has drawn its own."""
    samples: list[Sql] = field(default_factory=list)
    """Those of all the study's methods, to be dropped with the cohort."""
    fold: Expr = ZERO
    """The number of a person's fold, under cross-fitting."""
    packed_weights: Sql | None = None
    """The bootstrap weights, on an engine that spreads its rows over machines."""
    trials: PersonTrials | None = None
    target: Target | None = None
    """The population that estimates are standardised to, if that is not the cohort."""
    _varies: dict[Expr, bool] = field(default_factory=dict)
    _common: dict[Expr, set[Level]] = field(default_factory=dict)
    _aliases: dict[Expr, dict[Level, str]] = field(default_factory=dict)
    _sampled: dict[tuple[Sql, Sql], Sql] = field(default_factory=dict)
    """The sampled rows, under the table and the sample that they were last taken from."""

    def under(self, method: Method) -> "Cohort":
        """The same rows, as one of the study's methods sees them."""
        seen = copy(self)
        seen.study = self.study.under(method)
        return seen

    @property
    def database(self) -> Database:
        return self.table.database

    @property
    def monitor(self) -> Monitor:
        return self.table.database.monitor

    @property
    def group_count(self) -> int:
        """Without `by`, everyone is in one group."""
        return len(self.groups) or 1

    @property
    def individual(self) -> Expr:
        """The number of a row's real person, who may have several ids, or be in several trials."""
        if self.study.data.person and not self.study.inference.cluster:
            return UNIT
        return INDIVIDUAL if self.trials else PERSON

    def members(self, count: int) -> str:
        """So many of the cohort's people, or person-trials, in words."""
        return counted(count, "person-trial") if self.trials else people(count)

    @property
    def scope(self) -> Scope:
        return self.table.scope

    @property
    def times(self) -> range:
        return range(1, self.horizon + 1)

    @property
    def reported_times(self) -> list[int]:
        every = self.times[-1:] if self.study.outcome.at_the_end else self.times
        return sorted(set(self.study.estimator.times or every))

    @property
    def outcome(self) -> Expr:
        return self.scope.column(self.study.outcome.column)

    @property
    def state_before(self) -> Expr:
        return history.lag(self.outcome, 1, self.scope.before_first_row[self.outcome])

    @property
    def has_outcome(self) -> Expr:
        """Whether a row has the outcome. For a multistate outcome, that is any change of state."""
        if self.study.outcome.type == "multistate":
            changed = ~self.outcome.equals(self.state_before)
            return changed.is_true & ~CENSORED & ~COMPETES
        if self.study.outcome.type == "binary":
            positive = TIME.equals(self.horizon) & self.outcome.equals(1).is_true
            return positive & ~CENSORED
        return EVENT

    def constant(self, columns: Iterable[Expr]) -> set[Expr]:
        """The columns that never change during a person's follow-up."""
        table, wanted = self.table, set(columns) - {PERIOD, TIME}
        if self.study.data.layout == "persons":
            # What was read from a person's one row cannot change.
            self._varies |= dict.fromkeys(wanted - table.added, False)
        for preview in (True, False) if table.size > PREVIEW_ROWS else (False,):
            unsure = sorted(wanted - self._varies.keys(), key=lambda tree: tree.value)
            varying = table.varying(unsure, IN_FOLLOW_UP, blanks=True, preview=preview)
            self._varies |= {tree: tree in varying for tree in (varying if preview else unsure)}
        return {tree for tree in wanted if not self._varies[tree]}

    @cached_property
    def units(self) -> int:
        """How many people, or clusters, are resampled."""
        if not (self.study.cluster or self.trials):
            return self.size
        return int(self.table.aggregate(sql("max({0})", UNIT))) + 1

    @cached_property
    def risk_sets(self) -> list[RiskSet]:
        (case,) = self.table.over_columns([self.has_outcome])
        query = step("cohort/count_risk_sets", periods=self.table.relation, case=case)
        return [RiskSet(*row) for row in self.database.rows(query)]

    def rows(self, sampled: bool) -> Sql:
        """All rows, or the case-control sample's. Call it after `table.over_columns`."""
        table = self.table
        if not (sampled and self.sample):
            return table.relation
        key = table.relation, self.sample
        if key not in self._sampled:
            if self._sampled:
                self.database.drop(self._sampled.popitem()[1])
            query = step("cohort/sampled_rows", periods=table.relation, sample=self.sample)
            self._sampled[key] = table.store("sampled", query, table.size // 4, Joined(self.sample))
        return self._sampled[key]

    def weight(self, sampled: bool) -> Expr:
        return WEIGHT * column("sampling_weight") if sampled and self.sample else WEIGHT

    def totals(
        self, cells: Sequence[Expr], values: Sequence[Expr], rows: Expr, sampled: bool = False
    ) -> list[tuple[Any, ...]]:
        """Grouped sums: a row for each combination of `cells` that occurs, and its sums."""
        return self._grouped(cells, [sql("sum({0})", x) for x in values], rows, sampled)

    def _grouped(
        self, cells: Sequence[Expr], aggregates: Sequence[Expr], rows: Expr, sampled: bool = False
    ) -> list[tuple[Any, ...]]:
        condition, *stored = self.table.over_columns([rows, *cells, *aggregates])
        query = step(
            "engine/totals",
            cells=stored[: len(cells)],
            sums=stored[len(cells) :],
            relation=self.rows(sampled),
            condition=condition,
        )
        return self.database.rows(query)

    def levels(
        self, name: str, tree: Expr, rows: Expr, part: Expr = ZERO, sampled: bool = False
    ) -> dict[int, list[Level]]:
        """The sorted values of `tree` in some rows, for each value of `part`."""
        if find_name(self.scope.label(tree) or "", filter(None, [self.study.data.id])):
            raise DataError(
                f"`{name}` has a level for each person, since it is the id. Leave it out."
            )
        value, condition = self.table.over_columns([tree, rows])
        query = step(
            "cohort/levels",
            value=value,
            part=part,
            relation=self.rows(sampled),
            condition=condition,
            most=MOST_LEVELS + 1,
        )
        found = self.database.rows(query)
        if len(found) > MOST_LEVELS:
            raise DataError(
                f"`{name}` has more than {MOST_LEVELS:,} levels. Group them, for example with "
                "cut()."
            )
        levels: dict[int, list[Level]] = {}
        for level, parts in found:
            for index in parts:
                levels.setdefault(int(index), []).append(level)
        return levels

    def public_name(self, tree: Expr, level: Level) -> str:
        """What messages and the report call a level of `tree`. Result tables keep its own name."""
        while tree.op == "lag":
            # Before the first row, a lag gives everyone the lowest level, which may be rare.
            tree = tree.args[0]
        is_state = self.study.outcome.type == "multistate" and tree == self.outcome
        holders = [tree]
        if is_state and self.study.outcome.initial and tree in self.scope.before_first_row:
            holders.append(self.scope.before_first_row[tree])
        terminal = terminal_states(self.study, tree) if is_state else []
        if set(tree.columns) <= {PERIOD, TRIAL} or literal(level) in terminal:
            return spelled(level)
        if any(level in self._common_levels(holder) for holder in holders):
            return spelled(level)
        aliases = self._aliases.setdefault(tree, {})
        return aliases.setdefault(level, f"rare level {len(aliases) + 1}")

    def in_group(self, group: int) -> str:
        """A clause that names a group in a message, or nothing without `by`."""
        level = self.groups and self.public_name(self.grouping, self.groups[group])
        return f" where `{self.study.estimator.grouping}` is {level}" if self.groups else ""

    def _common_levels(self, tree: Expr) -> set[Level]:
        if tree in self._common:
            return self._common[tree]
        rows = dict(self.totals([tree], [ONE], IN_FOLLOW_UP & ~tree.is_missing))
        # Counting people is slow, and a person has at most one row a period under each number.
        enough = FEWEST_NAMED * self.horizon if self.individual == PERSON else math.inf
        common = {level for level, count in rows.items() if count >= enough}
        if unsure := [level for level, count in rows.items() if FEWEST_NAMED <= count < enough]:
            holders = sql("count(DISTINCT {0})", self.individual)
            counts = self._grouped([tree], [holders], IN_FOLLOW_UP & tree.among(unsure))
            common |= {level for level, count in counts if count >= FEWEST_NAMED}
        return self._common.setdefault(tree, common)

    def quantiles(self, tree: Expr, shares: Sequence[float]) -> list[float]:
        """Unweighted quantiles over every person-period of follow-up."""
        usable = choose(IN_FOLLOW_UP & ~tree.is_undefined, tree)
        wanted = ", ".join(f"{share:.17e}" for share in shares)
        found = self.table.aggregate(sql(f"quantile_cont({{0}}, [{wanted}])", usable))
        if found is None:
            raise DataError("a term takes quantiles of a value that is missing in every row.")
        return list(found)
