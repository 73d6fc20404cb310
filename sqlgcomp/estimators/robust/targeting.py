"""TMLE's targeting step: fit the fluctuation of one regression among a rule's followers."""

from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice

import numpy as np

from sqlgcomp.errors import FitError
from sqlgcomp.estimators.robust.fluctuation import Fluctuation
from sqlgcomp.estimators.robust.recursion import Residuals
from sqlgcomp.estimators.standardisation import Groups
from sqlgcomp.fitting.batches import POINT, Batch, Places
from sqlgcomp.fitting.rows import keep_rows
from sqlgcomp.fitting.solver import newton
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.tree import column
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.weights.models import FittedWeights
from sqlgcomp.weights.people import People, Selection


class Targeting:
    def __init__(self, fitter: Fitter, weights: FittedWeights) -> None:
        self._fitter, self._weights = fitter, weights
        self._groups = Groups(fitter.cohort.group, fitter.cohort.group_count)
        self._warned: set[str] = set()

    def __call__(self, g: Strategy, step: Residuals) -> Residuals:
        fitter, everyone = self._fitter, np.arange(self._fitter.replicates.count)
        batches, z, q = self._followers(g, step)
        with closing(keep_rows(fitter.replicates, batches, 0)) as rows:
            if not rows.count:
                return step
            fluctuation = Fluctuation(rows, self._groups, z, q)
            solution = newton(fluctuation, fluctuation.start, np.arange(len(fluctuation.start)))
        converged = solution.converged.reshape(-1, len(everyone)).min(axis=0)
        if not converged[0]:
            raise FitError(
                f"The targeting of `{g.name}` did not converge in period "
                f"{fitter.cohort.table.period(step.time)}. Cap the weights with `weights.max`."
            )
        fitter.failed |= ~converged
        self._warn_of_constants(g, step, fluctuation)
        targeted = fluctuation.targeted(list(step.q.values()), solution.theta)
        return replace(step, q=dict(zip(step.q, targeted, strict=True)))

    def _followers(
        self, g: Strategy, step: Residuals
    ) -> tuple[Iterable[Batch], list[Quantity], list[Quantity]]:
        """The step's rows with their weights, and each horizon's Z and Q on those rows.

        Without replicates there is room to compute Z and Q once, for all of Newton's passes.
        """
        weight, everyone = self._weights.by_name[g.name], np.arange(self._fitter.replicates.count)
        group, both = self._groups.number, [*step.z.values(), *step.q.values()]
        selection = Selection([group, *(tree for x in both for tree in x.trees)])
        components = range(max(len(self._fitter.cohort.states) - 1, 1))
        stored = [known(*(column(f"part_{i}_{j}") for j in components)) for i in range(len(both))]
        keys = Places([group, *(tree for x in stored for tree in x.trees)])

        def followers(people: People) -> Iterator[Batch]:
            for period in islice(weight.through(people, everyone), step.time - 1, step.time):
                who, weights = step.weighted(period)
                rows = selection(people, step.time, who).reweighted(weights)
                if len(rows) and len(everyone) > 1:
                    yield rows
                elif len(rows):
                    values = [rows.take([group]), *(x(rows, POINT)[..., 0].T for x in both)]
                    yield replace(rows, values=np.hstack(values), places=keys)

        own: list[Quantity] = both if len(everyone) > 1 else [*stored]
        batches = self._weights.panel.derive(lambda people: list(followers(people)))
        return batches, own[: len(step.z)], own[len(step.z) :]

    def _warn_of_constants(self, g: Strategy, step: Residuals, fluctuation: Fluctuation) -> None:
        """Once for each strategy. That nobody reaches some state is common, and gets none."""
        cohort, is_constant = self._fitter.cohort, fluctuation.is_constant
        if is_constant.any() and g.name not in self._warned:
            self._warned.add(g.name)
            group = cohort.in_group(np.argwhere(is_constant)[0, 1])
            cohort.monitor.warn(
                f"Everyone who followed `{g.name}`{group} through period "
                f"{cohort.table.period(step.time)} had the same outcome there, such as no event. "
                "TMLE then gives that outcome to all, as certain. If that is so in many periods, "
                "its confidence intervals are too narrow: use longer periods."
            )
