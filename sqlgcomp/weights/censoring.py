"""Factors of the inverse probability of censoring weight (Robins and Finkelstein 2000)."""

from typing import NamedTuple

from sqlgcomp.cohort.risk_sets import STAYS
from sqlgcomp.language.compound import choose
from sqlgcomp.language.tree import ONE, ZERO
from sqlgcomp.models.events import Censoring
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.models.submodels import Submodel


class Chances(NamedTuple):
    """A period's factors in the denominator of a weight."""

    during: Quantity
    """This one enters the period's own weight."""
    after: Quantity
    """This one enters the next period's."""


def chances_of_remaining(fitter: Fitter, censoring: Censoring) -> dict[int, Chances]:
    """By time: of not leaving during the period, and of not leaving after it. Empty if no model."""

    def remaining(leaving: Submodel | None) -> dict[int, Quantity]:
        if leaving is None:
            return {}
        fits = leaving.fit(fitter)
        return {time: 1 - leaving.prediction(fits.get(time)) for time in leaving.model.times}

    during, after = remaining(censoring.during), remaining(censoring.after)
    # A term may be missing in a person's last row, whose factor is never used.
    after = {time: x.map(lambda tree: choose(STAYS, tree, ZERO)) for time, x in after.items()}
    return {
        time: Chances(during.get(time, known(ONE)), after.get(time, known(ONE)))
        for time in (fitter.cohort.times if censoring.submodels else ())
    }
