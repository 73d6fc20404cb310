"""How the simulation's sums move with the coefficients, from simulated people alone.

A person adds v_t to a sum in period t. A draw jumps as a coefficient moves, and so may a rule, but
the density of a history is smooth. So, with u_s the score of what was drawn in period s,

    ∂ E[v_t] = E[ (v_t − mean of v_t) · Σ_{s ≤ t} u_s ]                  for a variable's model

which is the likelihood-ratio method. Events are carried as chances, and not drawn.
With u_s the score of coming through period s, and m_t the event's chance,

    ∂ E[v_t] = E[ v_t · Σ_{s < t} u_s + ∂v_t / ∂m_t · ∂m_t ]             for an event's
"""

from collections.abc import Iterator, Mapping
from itertools import pairwise, product

import numpy as np

from sqlgcomp.estimators.incidence import event_shares
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.paths import Paths
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.families import Gaussian
from sqlgcomp.fitting.sparse import as_design
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.models.submodels import Fits, Submodel

_CACHED_VALUES = 2**16
# A normal variable with less error than this, for its size, is a function of the others.
_EXACT = 1e-9


class Derivatives:
    def __init__(self, joint: JointModel, fits: Fits, paths: Paths) -> None:
        self._joint, self._fits, self._paths = joint, fits, paths
        events = [*joint.events, *joint.censoring.submodels]
        self._means = {x: self._take(x, "means") for x in events if self._is_traced(x)}
        self.sums = self._sums(self._means)
        """What each person adds: by sum, arm, time and person. The uncensored, then each state."""

    def of_fits(self, weights: Floats, average: Floats) -> dict[Fitted, Floats]:
        """By set of `weights`, arm, time, sum, predictor and column. `average` is like `sums`.

        A Gaussian variable has a second predictor, whose intercept is the log of its scale.
        """

        def weighted(values: Floats) -> Floats:
            """By arm, time, person, and then set and sum together."""
            each = weights[:, None, None, None] * values
            return np.moveaxis(each.reshape(-1, *each.shape[2:]), 0, -1)

        whole, centred = weighted(self.sums), weighted(self.sums - average)
        found = {}
        for submodel, by_time in self._fits.items():
            for fitted in dict.fromkeys(by_time.values()) if self._is_traced(submodel) else ():
                times = slice(fitted.regression.times.start - 1, fitted.regression.times.stop - 1)
                if submodel in self._means:
                    slopes = [weighted(x) for x in self._slopes(submodel, times)]
                    total = self._of_event(submodel, fitted, times, whole, slopes)
                else:
                    total = self._of_variable(submodel, fitted, times, centred)
                total = total.reshape(*total.shape[:-1], len(weights), -1)
                found[fitted] = total.transpose(4, 0, 1, 5, 2, 3)
        return found

    def _of_variable(
        self, submodel: Submodel, fitted: Fitted, times: slice, centred: Floats
    ) -> Floats:
        scores, fit = self._scores(submodel, times), fitted.fit
        if not isinstance(fit.family, Gaussian):
            return self._carried(fitted, times, scores, centred, 0)
        assert fit.scale is not None
        scale, size = fit.scale[0], np.abs(self._take(submodel, "etas", times)).max()
        z = scores / scale if scale > _EXACT * size else 0 * scores
        total = self._carried(fitted, times, z / (scale or 1), centred, 0)
        of_scale = np.zeros_like(total)
        spread = (z * z - 1) * (z != 0)
        of_scale[:, :, :, :1] = self._carried(fitted, times, spread, centred, 0, columns=1)
        return np.concatenate([total, of_scale], axis=2)

    def _of_event(
        self, submodel: Submodel, fitted: Fitted, times: slice, whole: Floats, slopes: list[Floats]
    ) -> Floats:
        joint, scores = self._joint, self._scores(submodel, times)
        goes_on = not (submodel in joint.events and joint.cohort.study.outcome.at_the_end)
        total = self._carried(fitted, times, scores * goes_on, whole, 1)
        for arm, time, design in self._designs(fitted, times):
            for predictor, slope in enumerate(slopes):
                total[arm, time, predictor] += design.T @ slope[arm, time - times.start]
        return total

    def _designs(self, fitted: Fitted, times: slice) -> Iterator[tuple[int, int, Floats]]:
        """Each arm's and period's, by person and column, the intercept first."""
        values, places = self._paths.values, self._paths.layout.places[fitted, "design"]
        layout = fitted.regression.layout
        for arm, time in product(range(values.shape[1]), range(times.start, times.stop)):
            yield (
                arm,
                time,
                as_design(values[places, arm, time].T, layout and layout.with_intercept),
            )

    def _carried_sparsely(
        self, fitted: Fitted, times: slice, scores: Floats, sums: Floats, delay: int
    ) -> Floats:
        """`_carried` without its running sums, in which every level would take a column."""
        arms, periods, people, width = sums.shape
        columns = fitted.fit.coefficients.shape[-1]
        total = np.zeros((arms, periods, len(scores), columns, width))
        by_person = np.ascontiguousarray(sums.swapaxes(1, 2)).reshape(arms, people, -1)
        for arm, time, design in self._designs(fitted, times):
            later, own = (
                by_person[arm, :, (time + delay) * width :],
                scores[:, arm, time - times.start],
            )
            products = design.T @ (own[:, :, None] * later)
            by_time = products.reshape(len(own), columns, periods - time - delay, width)
            total[arm, time + delay :] += np.moveaxis(by_time, 2, 0)
        return total

    def _carried(
        self,
        fitted: Fitted,
        times: slice,
        scores: Floats,
        sums: Floats,
        delay: int,
        columns: int | None = None,
    ) -> Floats:
        """Σ sums_t · Σ_{s ≤ t − delay} score_s · x_s, by arm, time, predictor, column and sum."""
        if fitted.regression.layout and columns is None:
            return self._carried_sparsely(fitted, times, scores, sums, delay)
        values, places = self._paths.values, self._paths.layout.places[fitted, "design"][:columns]
        arms, periods, people, width = sums.shape
        total = np.zeros((arms, periods, len(scores) * len(places), width))
        first = times.start + delay
        stop = min(times.stop + delay, periods)
        size = max(_CACHED_VALUES // (total.shape[2] * scores.shape[2]), 32)
        for arm in range(arms):
            for some in (slice(start, start + size) for start in range(0, people, size)):
                design = values[:, arm, times, some].swapaxes(0, 1)[:, None, places]
                running = design * scores[:, arm, :, None, some].swapaxes(0, 1)
                running = _accumulated(running.reshape(len(running), total.shape[2], -1))
                total[arm, first:stop] += running[: stop - first] @ sums[arm, first:stop, some]
                total[arm, stop:] += running[-1] @ sums[arm, stop:, some]
        return total.reshape(arms, periods, len(scores), len(places), width)

    def _scores(self, submodel: Submodel, times: slice) -> Floats:
        """By predictor, arm, time and person."""
        family = submodel.response.family
        etas, response, applies = (
            self._take(submodel, role, times) for role in ("etas", "response", "applies")
        )
        if family.modelled < family.predictors:
            fits = self._fits[submodel]
            logs = [
                fits[t + 1].fit.coefficients[0, 0, -1, :1] for t in range(times.start, times.stop)
            ]
            etas = np.concatenate([etas, np.broadcast_to(logs, etas.shape)])
        return np.where(applies > 0, family.score(etas, response), 0)

    def _slopes(self, submodel: Submodel, times: slice) -> Floats:
        """∂v / ∂η, by predictor, sum, arm, time and person. v is linear in each chance."""
        means = {x: own[:, :, times] for x, own in self._means.items()}
        etas, applies = (self._take(submodel, role, times) for role in ("etas", "applies"))
        corners = np.eye(len(etas) + 1)[:, 1:, None, None, None] + 0 * etas
        origin, *others = (self._sums(means | {submodel: x}, times) for x in corners)
        slope = submodel.response.family.slope(etas.reshape(len(etas), -1, 1))
        slope = slope.reshape(len(etas), *etas.shape) * applies
        return np.einsum("ck...,cp...->pk...", np.array(others) - origin, slope)

    def _sums(self, means: Mapping[Submodel, Floats], times: slice = slice(None)) -> Floats:
        joint, uncensored = self._joint, self._paths.values[-1, :, times]
        if (during := joint.censoring.during) and during in means:
            uncensored = uncensored * (1 - means[during][0])
        if joint.cohort.states:
            shares = [1 - means[joint.events[0]].sum(axis=0), *means[joint.events[0]]]
        else:
            shares = event_shares([means[event][0] for event in joint.events])
        return np.array([uncensored, *(uncensored * share for share in shares)])

    def _is_traced(self, submodel: Submodel) -> bool:
        return (submodel, "etas") in self._paths.layout.places

    def _take(self, submodel: Submodel, role: str, times: slice = slice(None)) -> Floats:
        return self._paths.values[self._paths.layout.places[submodel, role], :, times]


def _accumulated(values: Floats) -> Floats:
    """np.cumsum over the first axis, in place. That function is itself several times slower."""
    for before, now in pairwise(values):
        now += before
    return values
