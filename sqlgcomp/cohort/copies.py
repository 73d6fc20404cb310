"""A cohort's rows, lent to one of several analyses so that none of them affects another."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from itertools import tee
from typing import TypeVar

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.table import Table
from sqlgcomp.language.tree import ZERO
from sqlgcomp.study import Study

T = TypeVar("T")


@contextmanager
def borrowed(cohort: Cohort, study: Study) -> Iterator[Cohort]:
    """The cohort under `study`. What the block adds to its table is dropped afterwards."""
    lent = _with_own_caches(cohort)
    lent.study, lent.table = study, _branch(cohort.table)
    if study.estimator.by != cohort.study.estimator.by:
        lent.groups, lent.grouping, lent.group = (), ZERO, ZERO
    lent.sample, lent.samples, lent._sampled = None, [], {}
    # A rare level has one alias in all of a run's messages.
    lent._aliases = cohort._aliases
    yield lent
    discard(lent)


def discard(cohort: Cohort) -> None:
    """Drop the rows that a cohort has stored, which leaves it unusable."""
    for table in [*cohort.table._stored, *cohort.samples, *cohort._sampled.values()]:
        cohort.database.drop(table)


@contextmanager
def only_group(cohort: Cohort, index: int) -> Iterator[Cohort]:
    """One group of `by`. Its units keep their numbers, so that groups can be compared in pairs."""
    units = cohort.units
    with borrowed(cohort, cohort.study) as part:
        part.table.keep(cohort.group.equals(index))
        part.table.forget()
        part.groups, part.group, part.units = (cohort.groups[index],), ZERO, units
        part._varies, part._common = {}, {}
        vars(part).pop("risk_sets", None)
        part.size = part.risk_sets[0].at_risk
        yield part


def _branch(table: Table) -> Table:
    branch = _with_own_caches(table)
    branch._stored, branch.scope = [], _with_own_caches(table.scope)
    branch.scope.lowest = branch._lowest
    # Each random() in a rule takes the next number, as it would in a run of its own.
    table.scope._draws, branch.scope._draws = tee(table.scope._draws)
    return branch


def _with_own_caches(original: T) -> T:
    new = copy(original)
    vars(new).update({k: copy(x) for k, x in vars(new).items() if isinstance(x, dict | set | list)})
    return new
