"""A point treatment in clinics: the design for bands, clusters and the baseline estimator."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from sqlgcomp.synth.equations import expit

CLINICS, PERIODS = 100, 6


def _hazards(treated: np.ndarray, frail: np.ndarray, clinic_effect: np.ndarray) -> np.ndarray:
    eta = -3.2 - 0.5 * treated + 0.8 * frail + clinic_effect
    return expit(eta[..., None] + 0.05 * np.arange(PERIODS))


@dataclass(frozen=True)
class Clinics:
    spread: float
    """The SD of a clinic's effect on the log odds of the event. On treatment it is 4 times this."""
    people: int = 2000

    def cohort(self, seed: int) -> pa.Table:
        """One row a person. The frail are treated more, and some people leave at random."""
        random, people = np.random.default_rng([seed, 7]), self.people
        clinic = np.arange(people) % CLINICS
        effect, habit = random.normal(0, self.spread, (2, CLINICS))[:, clinic]
        frail = random.random(people) < 0.4
        treated = random.random(people) < expit(-0.4 + frail + 4 * habit)
        events = random.random((people, PERIODS)) < _hazards(treated, frail, effect)
        first = np.where(events.any(axis=1), events.argmax(axis=1) + 1, PERIODS + 1)
        leaves = np.minimum(random.geometric(0.04, people), PERIODS)
        columns = {"id": np.arange(people), "clinic": clinic, "frail": frail, "A": treated}
        return pa.table(columns | {"months": np.minimum(first, leaves), "Y": first <= leaves})

    def truth(self) -> dict[tuple[str, str, int], float]:
        """The risks, averaged over the clinics' effects by Gauss-Hermite quadrature."""
        points, weights = np.polynomial.hermite_e.hermegauss(40)
        truth = {}
        for name, treated in (("never", 0), ("always", 1)):
            hazards = _hazards(np.array(treated), np.array([[0], [1]]), self.spread * points)
            risks = 1 - np.cumprod(1 - hazards, axis=-1)
            curve = np.einsum("f,p,fpt->t", [0.6, 0.4], weights / weights.sum(), risks)
            truth |= {(name, "Y", time): float(risk) for time, risk in enumerate(curve, 1)}
        return truth
