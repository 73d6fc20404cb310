"""The sandwich under `nice`, against ICE's where they are one estimator, and against refitting."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from small_studies import MULTISTATE, cohort, every_course, pick, run

from sqlgcomp import DataError
from sqlgcomp.inference.noise import without

SANDWICH = {"method": "sandwich"}
HISTORY = "lag(L) * lag(A)"
SATURATED = {
    "L": {"family": "binary", "model": HISTORY},
    "A": {"family": "binary", "model": f"L * {HISTORY}"},
}
OUTCOMES = {
    "survival": ([0], [1], {}),
    "competing": ([0], [1, "D"], {}),
    "binary": ({0: [None], 1: [0, 1]}, [], {"type": "binary"}),
    "continuous": ({0: [None], 1: [102.5, 107]}, [], {"type": "continuous"}),
}


def errors(result, table="estimates"):
    rows = result.tables[table].query("intervention != 'observed'")
    return rows.query("measure == 'difference'").se if "measure" in rows else rows.se


@pytest.mark.parametrize("outcome", OUTCOMES)
def test_with_saturated_models_it_is_the_sandwich_of_ice(outcome):
    living, ending, keys = OUTCOMES[outcome]
    frame = every_course(2, living, ending)
    model = f"A * L * {HISTORY}" if keys else ["A * L", f"A * L * {HISTORY}"]
    sections = {
        "data": {"weight": "w"},
        "variables": SATURATED,
        "outcome": keys | {"model": model},
        "interventions": {"always": {"A": 1}, "dynamic": {"A": "L"}},
    } | ({"competing": {"column": "D", "model": model}} if "D" in ending else {})
    nice = run(
        frame,
        estimator={"method": "nice", "simulations": 40_000},
        inference=SANDWICH | {"simulations": 40_000},
        **sections,
    )
    ice = run(frame, inference=SANDWICH, **sections)
    for table in ("estimates", "contrasts"):
        np.testing.assert_allclose(errors(nice, table), errors(ice, table), rtol=0.02)


def sites(draw, outcome="survival", people=2400):
    """Three sites that differ in how `M` is drawn. `draw` takes a generator, a mean and a spread.

    Everyone starts alike and the outcome follows `M`, so most of the variance is from M's model.
    """
    random, site = np.random.default_rng(3), np.arange(people) % 3
    here, periods, m, state = np.ones(people, bool), [], np.zeros(people), np.ones(people)
    for t in range(3):
        a = random.integers(2, size=people)
        mean = 0.5 * (site - 1) - 0.4 * a
        m = draw(random, mean if t else 0 * mean, 0.4 + 0.5 * (site == 1) * (t > 0))
        risk = expit(-2 + 1.2 * np.clip(m, -2, 3))
        lost = random.random(people) < expit(-2.5 + site - 1 + 0.5 * np.clip(m, -2, 3))
        ends = (random.random(people) < risk) & (outcome != "continuous")
        state = np.where(ends, 3, 1 + (random.random(people) < expit(m + site - 1 + state - 2)))
        y = {"survival": ends, "multistate": state, "continuous": 50 + m + random.random(people)}
        columns = {"id": np.arange(people), "t": t, "site": site, "A": a, "M": m, "C": lost * 1}
        periods.append(pd.DataFrame(columns | {"Y": np.where(lost, np.nan, y[outcome])})[here])
        here = here & ~ends & ~lost
    return pd.concat(periods)


def normal(random, mean, spread):
    return random.normal(mean, spread)


def lognormal(random, mean, spread):
    return np.exp(random.normal(mean - 0.5, spread))


def binary(random, mean, spread):
    return 1 * (random.logistic(size=len(mean)) < 3 * mean)


FAMILIES = {
    "binary": (binary, {}),
    "absorbing": (None, {}),
    "categorical": (lambda r, m, s: np.digitize(r.normal(m, s), [-0.3, 0.3]), {}),
    "normal": (normal, {}),
    "lognormal": (lognormal, {}),
    "zero_inflated": (lambda *x: binary(*x) * lognormal(*x), {}),
    "truncated_normal": (lambda *x: np.abs(normal(*x) + 1), {"lower": 0}),
    "count": (lambda r, m, s: r.poisson(np.exp(m)), {}),
}


def assert_is_the_delta_method(frame, variable, rules=None, outcome=None, **sections):
    """A site's influence is the derivative of the curves in its weight, which refitting gives."""
    sections |= {
        "data": {"weight": "w"},
        "variables": {"A": {"family": "binary", "model": "1"}, "M": {"model": "A"} | variable},
        "outcome": {"model": "M"} | (outcome or {}),
        "interventions": rules or {"never": {"A": 0}},
        "estimator": {"method": "nice", "simulations": 60_000},
    }

    def last(result, column):
        return result.estimates.query("intervention != 'observed' and time == 3")[column].to_numpy()

    def moved(site, step):
        weights = 1 + step * (frame.site == site)
        return last(run(frame.assign(w=weights), **sections), "estimate")

    first, second = ((moved(site, 0.3) - moved(site, -0.3)) / 0.6 for site in (0, 1))
    # Influences sum to 0.
    expected = np.sqrt(first**2 + second**2 + (first + second) ** 2)
    inference = SANDWICH | {"cluster": "site", "simulations": 60_000}
    found = last(run(frame.assign(w=1), inference=inference, **sections), "se")
    np.testing.assert_allclose(found, expected, rtol=0.08)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_moves_the_curves_as_refitting_does(family):
    draw, keys = FAMILIES[family]
    frame = sites(draw or binary)
    if not draw:
        frame["M"] = frame.groupby("id").M.cummax()
    assert_is_the_delta_method(frame, {"family": family} | keys)


@pytest.mark.parametrize(
    ("variable", "sections"),
    [
        ({"by_period": True}, {"outcome": {"by_period": True, "link": "cloglog"}}),
        ({"first": "model"}, {"outcome": {"link": "probit"}}),
        ({"when": "t = 1"}, {"outcome": {"when": "t > 0"}}),
        ({}, {"rules": {"jump": {"M": {"set": -1, "when": "M > 0.5"}}}}),
        ({}, {"rules": {"some": {"M": {"set": "least(M, 0)", "when": "random() < 0.5"}}}}),
        ({}, {"censoring": {"column": "C", "model": "M", "eliminate": False}}),
    ],
    ids=["by period", "a drawn start", "when", "a jump", "a chance", "censoring"],
)
def test_each_kind_of_model_and_rule_does_too(variable, sections):
    assert_is_the_delta_method(sites(normal), {"family": "normal"} | variable, **sections)


@pytest.mark.parametrize(
    ("kind", "outcome"),
    [("multistate", MULTISTATE | {"model": "M + lag(Y)"}), ("continuous", {"type": "continuous"})],
)
def test_each_kind_of_outcome_does_too(kind, outcome):
    assert_is_the_delta_method(sites(normal, kind), {"family": "normal"}, outcome=outcome)


def test_a_scale_alone_moves_the_curves():
    frame = sites(lambda random, mean, spread: random.normal(0, 2 * spread, len(mean)))
    assert_is_the_delta_method(frame, {"family": "normal"})


@cache
def measured_with_noise():
    """The outcome is the last of three noisy draws, so one run says little of its start."""
    random, people = np.random.default_rng(4), 3000
    x, a = random.normal(size=people), random.integers(2, size=people)
    fixed = {"id": np.arange(people), "X": x, "A": a, "clinic": np.argsort(np.argsort(x)) // 30}
    frame = pd.concat(
        pd.DataFrame(fixed | {"t": t, "M": x + a + random.normal(size=people)}) for t in range(3)
    )
    return frame.assign(Y=(frame.M + random.normal(0, 0.1, len(frame))).where(frame.t == 2))


def of_noisy(method, target=None, seed=1, **inference):
    keys = {"method": method, "seed": seed} | ({"simulations": 20_000} if method == "nice" else {})
    result = run(
        measured_with_noise(),
        variables={"M": {"family": "normal", "model": "X + A", "by_period": True}},
        outcome={"type": "continuous", "model": "M" if method == "nice" else "X + A"},
        estimator=keys,
        interventions={"never": {"A": 0}},
        inference=SANDWICH | inference,
        **({"target": target} if target else {}),
    )
    return pick(result.estimates, "se", intervention="never")


@pytest.mark.parametrize("simulations", [2000, 6000])
@pytest.mark.parametrize("cluster", [None, "clinic"])
def test_the_noise_is_removed_whether_some_people_or_all_are_simulated(simulations, cluster):
    """Left in, it adds a tenth with a pair for everyone, and more with pairs for a third."""
    found = [of_noisy("nice", seed=x, simulations=simulations, cluster=cluster) for x in range(6)]
    assert np.mean(found) == pytest.approx(of_noisy("ice", cluster=cluster)[0], rel=0.03)


def test_few_clusters_are_not_left_to_a_few_of_their_people():
    frame = cohort(12_000)
    found = [
        errors(small(frame=frame, inference=SANDWICH | {"cluster": "clinic"} | keys, seed=seed))
        for seed, keys in enumerate([{"simulations": 48_000}, *[{"simulations": 600}] * 4])
    ]
    np.testing.assert_allclose(found[1:], [found[0]] * 4, rtol=0.06)


def test_a_target_brings_its_own_sampling(tmp_path):
    random, file = np.random.default_rng(6), tmp_path / "target.csv"
    columns = {"X": random.normal(1, 2, 150), "M": 0, "A": 0, "weight": random.uniform(1, 9, 150)}
    pd.DataFrame(columns).to_csv(file, index=False)
    for target in ({"source": str(file), "weight": "weight"}, {"where": "X > 1"}):
        assert of_noisy("nice", target) == pytest.approx(of_noisy("ice", target), rel=0.04)


def small(method="nice", inference=SANDWICH, frame=None, threads=1, **estimator):
    return run(
        cohort(1200) if frame is None else frame,
        threads,
        variables={
            "L": {"family": "binary", "model": "lag(L) + lag(A) + V"},
            "A": {"family": "binary", "model": "L + lag(A)"},
        },
        outcome={"model": "A * V + L + X"},
        estimator={"method": method, "simulations": 10_000, "reference": "never"} | estimator,
        inference=inference,
    )


@pytest.mark.parametrize("fit_by_group", [False, True])
def test_groups_bands_and_gaps_agree_with_the_bootstrap(fit_by_group):
    keys = {"by": "V", "fit_by_group": fit_by_group, "compare": "ipw", "times": [2, 3]}
    bootstrap = {"method": "bootstrap", "replicates": 300, "interval": "wald", "simulations": 2000}
    found, expected = (small(inference=x | {"bands": True}, **keys) for x in (SANDWICH, bootstrap))
    for table, spread in (
        ("contrasts", "se"),
        ("contrasts", "band_upper - estimate"),
        ("group_contrasts", "se"),
        ("comparison", "gap_se"),
    ):
        own, other = (
            x.tables[table]
            .query("measure == 'difference' and intervention == 'always'")
            .eval(spread)
            for x in (found, expected)
        )
        # Four times the relative error of a standard deviation of 300 draws.
        np.testing.assert_allclose(own, other, rtol=0.165)


def test_neither_threads_nor_the_order_of_rows_change_it():
    shuffled = cohort(1200).sample(frac=1, random_state=0)
    pd.testing.assert_frame_equal(small().estimates, small(frame=shuffled, threads=2).estimates)


def test_too_few_simulated_people_are_pointed_out():
    def warned(result):
        return [x.split("Raise ")[1] for x in result.warnings if "Monte Carlo" in x]

    assert warned(small()) == []
    assert warned(small(simulations=100)) == ["`estimator.simulations`."]
    frame = measured_with_noise().assign(half=lambda x: x.id % 2)
    result = run(
        frame,
        variables={"M": {"family": "normal", "model": "X + A"}},
        outcome={"type": "continuous", "model": "M"},
        estimator={"method": "nice", "simulations": 50_000},
        inference=SANDWICH | {"cluster": "half", "simulations": 500},
    )
    assert "`inference.simulations`." in warned(result)


def test_a_variable_that_the_others_determine_adds_nothing():
    frame = cohort(600).assign(twice=lambda x: 2 * x.L + 1)
    variables = {
        "L": {"family": "binary", "model": "lag(L) + lag(A)"},
        "twice": {"family": "normal", "model": "L"},
        "A": {"family": "binary", "model": "L"},
    }
    keys = {"estimator": {"method": "nice", "simulations": 2000}, "inference": SANDWICH}
    one, other = (
        run(frame, variables=variables, outcome={"model": f"A + {x}"}, **keys)
        for x in ("L", "twice")
    )
    np.testing.assert_allclose(errors(one), errors(other), rtol=1e-6)


def test_a_value_that_only_the_sandwich_finds_undefined_is_named():
    frame = sites(lambda random, mean, spread: random.uniform(0.6, 1.9, len(mean)))
    sections = {
        "variables": {"M": {"family": "normal", "model": "1", "clip": False}},
        "outcome": {"model": "ln(M)"},
        "interventions": {},
        "estimator": {"method": "nice", "simulations": 64},
    }
    run(frame, **sections)
    with pytest.raises(
        DataError, match=r"sandwich's own simulation.*simulating `natural`.*`ln\(M\)`.*undefined"
    ):
        run(frame, inference=SANDWICH | {"simulations": 20_000}, **sections)
    frame = frame.assign(M=frame.M.where(frame.t > 0, 1 + frame.id / 1e4))
    sections["estimator"] |= {"compare": "ice", "seed": 1}
    result = run(frame, **sections | {"interventions": {"more": {"M": "M + 1"}}})
    assert result.tables["comparison"].gap_se.isna().all()
    assert any("sandwich's own simulation" in x for x in result.warnings)


@pytest.mark.parametrize("width", [3, 40])
def test_removing_noise_subtracts_its_covariance(width):
    random = np.random.default_rng(0)
    signal, noise = random.normal(size=(2, 6, width)) * random.uniform(0, 100, width)
    left = without(np.concatenate([signal, noise]), noise)
    np.testing.assert_allclose(left.T @ left, signal.T @ signal, atol=1e-6)
    assert not without(signal, 2 * signal).round(3).any()


def test_a_time_before_a_rule_acts_does_not_widen_the_band():
    result = run(
        cohort(1200),
        variables={
            "L": {"family": "binary", "model": "lag(L) + lag(A)"},
            "A": {"family": "binary", "model": "L"},
        },
        interventions={"later": {"A": {"set": 1, "when": "t = 2"}}},
        estimator={"method": "nice", "simulations": 2000},
        inference=SANDWICH | {"bands": True},
    )
    before, _, last = result.contrasts.query("measure == 'difference'").itertuples()
    assert before.se < 1e-10
    # With one time left the band is the interval, but for the error of a quantile of 4,000 draws.
    assert (last.band_upper - last.estimate) / last.se == pytest.approx(1.96, abs=0.09)
