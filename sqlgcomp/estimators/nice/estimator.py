"""The parametric g-formula, or NICE (Robins 1986; Taubman et al. 2009; Keil et al. 2014).

The estimand is the risk by time t, had everyone followed the intervention g and remained in the
study. With L the covariates, A the treatment, h the outcome's hazard and d the competing event's,

    risk_t = E[ Σ_{s ≤ t} S_s · (1 − d_s) · h_s ],      S_{s+1} = S_s · (1 − d_s)(1 − h_s)

where the expectation is over histories in which L_s is drawn from its fitted model, given the past,
and A_s is set by g. The natural value of A_s is drawn too, and by default g acts once all of a
period's variables have been drawn. The expectation is taken by Monte Carlo simulation:

    1. fit a model for each variable and each event                      models.py
    2. start simulated people from the population's first rows           starts.py
    3. in each period draw the variables, apply g, and carry S forward   period.py
    4. sum over people, in sql/estimators/nice/simulate.sql              simulation.py

The sandwich needs each person's influence on that sum                   linearisation.py
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.estimators.curves import Curves
from sqlgcomp.estimators.first_row import Input
from sqlgcomp.estimators.nice.first_row import inputs_of_simulation
from sqlgcomp.estimators.nice.linearisation import linearise
from sqlgcomp.estimators.nice.models import JointModel
from sqlgcomp.estimators.nice.simulation import Simulation
from sqlgcomp.estimators.nice.sums import curves_of, summarise
from sqlgcomp.estimators.standardisation import Population
from sqlgcomp.estimators.trajectories import tracked_values
from sqlgcomp.interventions.rules import Intervention
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.models.submodels import Fits


class Nice:
    weight_models = None

    def __init__(self, cohort: Cohort, interventions: Sequence[Intervention]) -> None:
        self.joint = JointModel(cohort, interventions)
        self.models = list(dict.fromkeys(submodel.model for submodel in self.joint.submodels))
        self.fitted_rows = self.joint.events[0].rows

    def fit(self, fitter: Fitter) -> Fits:
        return self.joint.fit(fitter)

    def estimate(self, fitter: Fitter, population: Population) -> Curves:
        fits, every = self.fit(fitter), self.joint.interventions
        joint = self.joint.of(x for x in every if population.can_follow(x.name))
        curves = _simulate(joint, fits, population, fitter.replicates.count, fitter.checkpoint)
        if not population.target:
            return curves
        natural = self.joint.of(every[:1])
        in_cohort = _simulate(natural, fits, Population(fitter.cohort), 1, Checkpoint())
        return replace(curves, in_cohort=replace(in_cohort, linearise=None))

    def first_row_inputs(self, intervention: Intervention) -> list[Input]:
        return list(inputs_of_simulation(self.joint, intervention))


def _simulate(
    joint: JointModel, fits: Fits, population: Population, replicates: int, checkpoint: Checkpoint
) -> Curves:
    cohort = joint.cohort
    people, each = cohort.study.estimator.simulations, cohort.study.replicate_simulations
    tracked = tracked_values(cohort)
    simulation = Simulation(joint, fits, population, tracked)
    with cohort.monitor.stage("Simulating", people + (replicates - 1) * each) as done:
        halves = simulation.estimate(people, done, checkpoint)
        curves = summarise(joint, halves, list(tracked))
        if replicates == 1:
            totals = halves.sum(axis=0)
            return replace(curves, linearise=partial(linearise, joint, fits, population, totals))
        sums = simulation.replicate(replicates, each, done, checkpoint)
        return replace(curves, values=np.concatenate([curves.values, curves_of(cohort, sums)]))
