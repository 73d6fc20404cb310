"""Each estimator recovers a known truth to within a tenth of the effect.

A drawn cohort would need millions of people to show that. These populations have little or no
sampling error: every possible history is there, with its probability as its weight.
"""

import tomllib
import warnings
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import sqlgcomp
from benchmarks.validation.tolerance import Bias
from sqlgcomp.synth import DESIGNS, ehr, multistate
from sqlgcomp.synth.equations import History

RULES = {"natural": None, "never": 0, "always": 1}


def chance_of(value, probability):
    return float(probability if value else 1 - probability)


def every_history(next_rows, periods):
    """A person for each history, with its probability `w`.

    `next_rows(period, last_row)` gives each possible row, its probability and whether it is final.
    """

    def histories(past, weight):
        for row, chance, final in next_rows(len(past), past[-1] if past else {"L": 0, "A": 0}):
            rows = [*past, row | {"period": len(past)}]
            if chance and (final or len(rows) == periods):
                yield rows, weight * chance
            elif chance:
                yield from histories(rows, weight * chance)

    people = enumerate(histories([], 1.0))
    return pd.DataFrame({"id": id, "w": w, **row} for id, (rows, w) in people for row in rows)


class Multistate:
    """The generated design of that name."""

    truth = staticmethod(DESIGNS["multistate"].truth)
    study = tomllib.loads(DESIGNS["multistate"].study_text())

    def population(self, seed):
        return every_history(self.next_rows, multistate.PERIODS)

    def next_rows(self, period, last):
        for sick, treated in product((0, 1), repeat=2):
            row = {"L": sick, "A": treated}
            history = History(row, last, {})
            chance = chance_of(sick, multistate.CONFOUNDER[period].probability(history))
            chance *= chance_of(treated, multistate.TREATMENT[period].probability(history))
            lost = multistate.CENSORING.probability(history)
            yield row | {"C": 1, "Y": np.nan}, chance * lost, True
            for state, share in enumerate(multistate.state_probabilities(period, history), 1):
                final = state == multistate.DEAD
                yield row | {"C": 0, "Y": state}, chance * (1 - lost) * share, final


class Ehr:
    """The generated design of that name, which has too many histories to list.

    Its covariates, treatment and censoring are drawn. The noise of the rare event is left out: each
    drawn person becomes one copy for each way that follow-up can end, weighted by its probability.
    """

    truth = staticmethod(cache(DESIGNS["ehr"].truth))
    study = tomllib.loads(DESIGNS["ehr"].study_text())
    persons = 3000

    def population(self, seed):
        rows, copies, at_risk = [], [], np.ones(self.persons)

        def add_copy(weight, **last):
            ids = np.arange(self.persons) + len(copies) * self.persons
            for_all = [*rows[:-1], rows[-1].assign(**last)]
            copies.append(pd.concat(x.assign(id=ids, w=weight)[weight > 0] for x in for_all))

        for period in ehr.follow(self.persons, np.random.default_rng(seed)):
            columns = {name: 1 * values for name, values in period.columns.items()}
            rows.append(pd.DataFrame(columns).assign(period=period.number, censored=0, event=0))
            add_copy(at_risk * columns["censored"], censored=1, event=np.nan)
            at_risk = at_risk * (1 - columns["censored"])
            hazard = ehr.EVENT.probability(History(columns, {}, {}))
            add_copy(at_risk * hazard, event=1)
            at_risk = at_risk * (1 - hazard)
        add_copy(at_risk)
        return pd.concat(copies)


@dataclass(frozen=True)
class Survival:
    """Three periods. The sick are treated and censored more, and treatment prevents sickness.

    The effect is large, so that it stands out from the noise of case-control sampling.
    """

    point_treatment: bool = False
    """Whether `L` and `A` keep their first values."""
    sampled: bool = False
    """Sampling counts rows, so each history is then repeated in proportion to its probability."""

    @property
    def study(self):
        return {
            "data": {"id": "id", "time": "period"},
            "variables": {
                "L": {"family": "binary", "model": "lag(L) + lag(A)"},
                "A": {"family": "binary", "model": "L + lag(A)"},
            },
            "outcome": {"column": "Y", "model": "A * L"},
            "censoring": {"column": "C"},
            "interventions": {"never": {"A": 0}, "always": {"A": 1}},
            "estimator": {"reference": "never"},
        } | ({"sampling": {"controls_per_case": 5}} if self.sampled else {})

    def population(self, seed):
        frame, persons = every_history(self.next_rows, 3), 60_000
        if not self.sampled:
            return frame
        frame = frame.loc[frame.index.repeat((frame["w"] * persons).round())]
        return frame.assign(id=frame["id"] * persons + frame.groupby(level=0).cumcount(), w=1)

    def truth(self):
        risks = {}
        for name, rule in RULES.items():
            frame = every_history(lambda *at, rule=rule: self.next_rows(*at, rule, False), 3)
            events = frame.query("Y == 1").groupby("period")["w"].sum().cumsum()
            risks |= {(name, "Y", period + 1): risk for period, risk in events.items()}
        return risks

    def next_rows(self, period, last, rule=None, censoring=True):
        for sick, treated in product((0, 1), repeat=2):
            row = {"L": sick, "A": treated}
            treats = expit(-1.2 + 1.5 * sick + last["A"]) if rule is None else rule
            chance = chance_of(sick, expit(-0.3 + 1.5 * last["L"] - 1.5 * last["A"]))
            chance *= chance_of(treated, treats)
            if period and self.point_treatment:
                chance = (sick, treated) == (last["L"], last["A"])
            lost = censoring * expit(-3.5 + 1.5 * sick)
            hazard = expit(-3.6 + 1.2 * sick - 1.4 * treated)
            yield row | {"C": 1, "Y": np.nan}, chance * lost, True
            yield row | {"C": 0, "Y": 1}, chance * (1 - lost) * hazard, True
            yield row | {"C": 0, "Y": 0}, chance * (1 - lost) * (1 - hazard), False


ICE, NICE = {"method": "ice"}, {"method": "nice", "simulations": 40_000}
LOGISTIC, COX = ({"method": "baseline", "hazard": name} for name in ("logistic", "cox"))
CASES = {
    "nice": (Survival(), NICE),
    "nice, multistate": (Multistate(), NICE | {"simulations": 80_000}),
    "nice, ehr": (Ehr(), NICE | {"simulations": 20_000}),
    "nice, sampled": (Survival(sampled=True), NICE),
    "ice, classical": (Survival(), ICE),
    "ice, hazard": (Survival(), ICE | {"variant": "hazard"}),
    "ice, stratified": (Survival(), ICE | {"stratify": True}),
    "ice, multistate": (Multistate(), ICE),
    "ice, ehr": (Ehr(), ICE),
    "ice, sampled": (Survival(sampled=True), ICE),
    "ipw, multistate": (Multistate(), {"method": "ipw"}),
    "aipw, multistate": (Multistate(), {"method": "aipw"}),
    "tmle, multistate": (Multistate(), {"method": "tmle"}),
    "baseline, logistic": (Survival(point_treatment=True), LOGISTIC),
    "baseline, cox": (Survival(point_treatment=True), COX),
    "baseline, sampled": (Survival(point_treatment=True, sampled=True), LOGISTIC),
}

RIGHT_WEIGHTS = {"censoring": {"column": "C", "model": "L"}}
WRONG_OUTCOME = RIGHT_WEIGHTS | {"outcome": {"column": "Y", "model": "A"}}
WRONG_WEIGHTS = {
    "variables": {"L": {}, "A": {"family": "binary", "model": "lag(A)"}},
    "censoring": {"column": "C", "model": "A"},
}
MISSPECIFIED = {
    "no model": (RIGHT_WEIGHTS, set()),
    "the outcome's": (WRONG_OUTCOME, {"ice"}),
    "the weights'": (WRONG_WEIGHTS, {"ipw"}),
    "both": (WRONG_OUTCOME | WRONG_WEIGHTS, {"ice", "ipw", "aipw", "tmle"}),
}
"""By which models leave out `L`: the study's sections, and the methods that are then biased."""


def run(study, table, **estimator):
    study = sqlgcomp.Study(**study | {"estimator": study["estimator"] | estimator})
    with warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning):
        return sqlgcomp.run(study, table, threads=1, quiet=True)


def results_of(design, estimator, seeds=range(5)):
    study = design.study | {"data": design.study["data"] | {"weight": "w"}}
    return [run(study, design.population(seed), seed=seed, **estimator) for seed in seeds]


def curves_of(result):
    """By state and time: each intervention's curve, and `always` minus `never` as reported."""
    curves = result.estimates.pivot(index=["state", "time"], columns="intervention")["estimate"]
    contrasts = result.contrasts.query("intervention == 'always' and measure == 'difference'")
    return curves[list(RULES)].assign(effect=contrasts.set_index(["state", "time"])["estimate"])


def true_curves(design):
    curves = pd.Series(design.truth()).unstack(0).rename_axis(["state", "time"])
    return curves.assign(effect=curves["always"] - curves["never"])


def biases(design, runs):
    """By column, state and time, as a share of the true effect at that state and time."""
    truth = true_curves(design)
    units = truth.apply(lambda _: truth["effect"])
    if isinstance(design, Ehr):
        # Its curves share the noise of the drawn covariates, which cancels in the effect. So each
        # curve's bias is a share of that curve.
        units = truth
    shares = pd.concat([((curves - truth) / units).unstack([0, 1]) for curves in runs], axis=1)
    return {key: Bias.of(row) for key, row in shares.iterrows()}


def rejected(design, runs):
    return {key: str(bias) for key, bias in biases(design, runs).items() if not bias.within()}


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_passes_and_a_planted_quarter_of_the_effect_does_not(case):
    design, estimator = CASES[case]
    results = results_of(design, estimator)
    runs, effect = list(map(curves_of, results)), true_curves(design)["effect"]
    assert rejected(design, runs) == {}
    for shift in (-effect / 4, effect / 4):
        planted = [x.assign(always=x["always"] + shift, effect=x["effect"] + shift) for x in runs]
        assert rejected(design, planted).keys() >= {("effect", *key) for key in effect.index}
    if "sampling" in design.study:
        assert all(x.risk_sets["fitted"].sum() < x.risk_sets["at_risk"].sum() / 3 for x in results)


@pytest.mark.parametrize("method", ["ice", "ipw", "aipw", "tmle"])
@pytest.mark.parametrize("wrong", MISSPECIFIED)
def test_a_method_is_exact_unless_all_that_it_rests_on_is_wrong(wrong, method):
    """This population has no sampling error, so a right model leaves only rounding."""
    (sections, biased), design = MISSPECIFIED[wrong], Survival()
    study = design.study | sections | {"data": design.study["data"] | {"weight": "w"}}
    curves = curves_of(run(study, design.population(0), method=method))
    truth = true_curves(design)
    shares = (curves - truth).div(truth["effect"], axis=0).abs()
    if method in biased:
        assert (shares["effect"] > 0.1).all()
    else:
        assert (shares < 1e-6).all(axis=None)


@pytest.mark.parametrize("shares", [[-0.2, 0.2, -0.1, 0.1, 0], [0, np.nan, 0]], ids=str)
def test_errors_that_could_hide_a_bias_are_rejected(shares):
    assert not Bias.of(shares).within()


def test_without_its_floor_a_thin_sample_overstates_the_risk_and_warns():
    """By about a third. benchmarks/validation/sampling.py bounds the bias that the floor leaves."""
    sampling = {"controls_per_case": 5, "min_controls": 0}
    design, study = DESIGNS["ehr"], Ehr.study | {"sampling": sampling}
    truth, shares = Ehr.truth()["natural", "event", 6], []
    for seed in range(12):
        result = run(study, design.cohort(30_000, seed), seed=seed, times=[6])
        assert any("risks tend to be overstated" in text for text in result.warnings)
        shares.append(curves_of(result)["natural"].item() / truth - 1)
    assert Bias.median(shares).within((0.05, 0.8))
