"""Cross-fitting: a person's predictions come from a fit that left out their fold.

Then a learner's overfitting does not bias a doubly robust estimate (Chernozhukov et al. 2018).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sqlgcomp.errors import DataError
from sqlgcomp.fitting import Floats, Integers
from sqlgcomp.fitting.batches import Batch
from sqlgcomp.language.tree import Expr, literal
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.quantities import Change, Quantity
from sqlgcomp.models.regressions import Regression


@dataclass(frozen=True)
class HeldOut(Quantity):
    """In each row, the part that was fitted without the row's fold."""

    fold: Expr
    parts: tuple[Quantity, ...]

    def __call__(self, batch: Batch, replicates: Integers) -> Floats:
        folds, values = batch.take([self.fold])[:, 0], None
        for fold in np.unique(folds):
            part = self.parts[int(fold)](batch[folds == fold], replicates)
            if values is None:
                values = np.empty((len(part), len(batch), len(replicates)))
            values[:, folds == fold] = part
        assert values is not None
        return values

    @property
    def trees(self) -> tuple[Expr, ...]:
        return tuple(dict.fromkeys([self.fold, *(x for part in self.parts for x in part.trees)]))

    def map(self, change: Change) -> Quantity:
        """No rule or period changes a person's fold. Giving it a number picks that one part."""
        if (fold := change(self.fold)).op == "literal":
            return self.parts[int(fold.value)].map(change)
        return HeldOut(self.fold, tuple(part.map(change) for part in self.parts))


def cross_fit(
    fitter: Fitter, regression: Regression, responses: Sequence[Quantity] = ()
) -> list[Quantity] | None:
    """Each response's held-out prediction, or the observed one's. None if a fit has no rows.

    A response that is itself cross-fitted is taken from the same fold's earlier fits. So each fold
    runs a recursion of its own. Without folds, this is one plain fit.
    """
    fold, folds, count = fitter.cohort.fold, fitter.cohort.study.folds, len(responses) or 1
    if folds == 1:
        fitted = fitter.fit(regression, responses)
        return [fitted.prediction(index) for index in range(count)] if fitted else None

    def in_fold(number: int) -> Change:
        return lambda tree: literal(number) if tree == fold else tree

    fits = []
    for number in range(folds):
        training = replace(regression, rows=regression.rows & ~fold.equals(number), fold=number)
        fits.append(fitter.fit(training, [x.map(in_fold(number)) for x in responses]))
    made = [fitted for fitted in fits if fitted]
    if made and len(made) < folds:
        raise DataError(
            f"All the rows of {regression.title(fitter.cohort)} are in one fold, so it cannot be "
            "cross-fitted. Lower `estimator.horizon`, or set `estimator.folds = 1`."
        )
    return (
        [HeldOut(fold, tuple(x.prediction(i) for x in made)) for i in range(count)]
        if made
        else None
    )
