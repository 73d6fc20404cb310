"""The observed curve.

The estimand is the risk under the treatments that people had, had nobody been censored. It is the
curve of weighted_curve.py, where W is the inverse probability of censoring if that has a model.
"""

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.weighted_curve import WeightedCurve
from sqlgcomp.models.events import Censoring
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.missing_values import require_values
from sqlgcomp.study.sections import OBSERVED
from sqlgcomp.weights.censoring import chances_of_remaining
from sqlgcomp.weights.models import FittedWeights, WeightModels
from sqlgcomp.weights.product import Weight
from sqlgcomp.weights.sums import WeightedSums


class Observed:
    def __init__(self, cohort: Cohort, shared: WeightModels | None = None) -> None:
        """Beside a weighting estimator, it has that one's models of leaving."""
        self.curve = WeightedCurve(cohort)
        self.censoring = shared.censoring if shared else Censoring.of(cohort, eliminated=True)
        require_values(cohort, [(x.model, x.response.rows) for x in self.censoring.submodels])

    def estimate(self, fitter: Fitter, shared: FittedWeights | None = None) -> Curves:
        """Beside a weighting estimator, it reads that one's panel."""
        weight = Weight(chances_of_remaining(fitter, self.censoring), {})
        sums = WeightedSums(fitter, weight, self.curve.cells, shared.panel if shared else None)
        return self.curve.estimate(OBSERVED, sums, known_weights=True)
