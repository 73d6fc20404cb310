"""A replicate is the whole analysis under other weights, and the limits follow from replicates."""

import numpy as np
import plain_estimators as plain
import pytest
from scipy.stats import norm, poisson
from seen_weights import replicate_weights, sampling_weights
from small_studies import MULTISTATE, assert_close, cohort, curves, pick, run

import sqlgcomp

BOTH_WAYS = ("during", "after")
# A replicate's fits stop within 1e-4 standard errors, and those here are below 0.1.
REFIT = 1e-5


def bootstrap(replicates, **keys):
    return {"method": "bootstrap", "replicates": replicates} | keys


def replicates_of(result, intervention, **labels):
    """By replicate, state and time."""
    values = pick(result.replicates, intervention=intervention, **labels)
    return values.reshape(-1, *curves(result, intervention, **labels).shape)


STUDIES = {
    "ice": ("survival", {"competing": {"column": "D"}, "censoring": {"model": "L"}}),
    "hazard": ("survival", {"estimator": {"variant": "hazard", "stratify": True, "by": "V"}}),
    "multistate": ("multistate", {"outcome": MULTISTATE | {"model": "A + X + lag(Y)"}}),
    "continuous": ("continuous", {"outcome": {"type": "continuous"}}),
    "firth": ("survival", {"outcome": {"fitter": "firth"}}),
    "baseline": ("survival", {"estimator": {"method": "baseline"}, "competing": {"column": "D"}}),
    "cox": ("survival", {"estimator": {"method": "baseline", "hazard": "cox"}}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_replicate_is_a_run_with_its_weights(name):
    kind, sections = STUDIES[name]
    frame = cohort(700, kind, competing="competing" in sections, leaving=BOTH_WAYS)
    result = run(frame, data={"weight": "w"}, inference=bootstrap(3), **sections)
    copies = replicate_weights(frame, bootstrap(3))[2]
    drawn = frame.assign(w=frame["w"] * copies)[copies > 0]
    again = run(drawn, data={"weight": "w"}, **sections)
    assert_close(pick(result.replicates, replicate=2), again.estimates["estimate"], REFIT)


@pytest.mark.parametrize("method", ["ice", "baseline"])
@pytest.mark.parametrize(
    "resampling", [{"resampling": "multinomial"}, {"cluster": "clinic"}], ids=str
)
def test_every_replicate_of_a_sampled_cohort_reweights_its_sample(method, resampling):
    frame, inference = cohort(1200, leaving=BOTH_WAYS, rate=-2.3), bootstrap(20, **resampling)
    sampling = {"controls_per_case": 3, "min_controls": 0}
    result = run(frame, estimator={"method": method}, sampling=sampling, inference=inference)
    weights, sampled = replicate_weights(frame, inference), sampling_weights(frame, sampling)
    expected = getattr(plain, method)(frame, weights, 1, terms="AL", sampled=sampled)
    assert_close(curves(result, "always"), expected[0])
    assert_close(replicates_of(result, "always"), expected[1:], REFIT)
    assert_close(replicates_of(result, "observed"), plain.observed(frame, weights)[1:])


@pytest.mark.parametrize("resampling", ["poisson", "multinomial"])
def test_weights_have_their_distribution_and_are_independent(resampling):
    people = cohort(400).query("t == 0")
    weights = replicate_weights(people, bootstrap(50, resampling=resampling))
    assert (weights[0] == 1).all()
    drawn, error = weights[1:], 1 / np.sqrt(50 * 400)
    for copies in range(4):
        chance = poisson.pmf(copies, 1)
        assert_close((drawn == copies).mean(), chance, 4 * error * np.sqrt(chance * (1 - chance)))
    assert_close(((drawn[1:] - 1) * (drawn[:-1] - 1)).mean(), 0, 4 * error)
    assert_close(((drawn[:, 1:] - 1) * (drawn[:, :-1] - 1)).mean(), 0, 4 * error)
    assert (drawn.sum(axis=1) == 400).all() == (resampling == "multinomial")


def test_a_cluster_is_drawn_whole():
    people = cohort(400).query("t == 0").assign(site=lambda x: "site " + x["clinic"].astype(str))
    weights = replicate_weights(people, bootstrap(10, resampling="multinomial", cluster="site"))
    _, first, place = np.unique(people["site"], return_index=True, return_inverse=True)
    assert (weights == weights[:, first][:, place]).all()
    assert (weights[:, first].sum(axis=1) == 40).all()
    assert weights.max() > 1


def test_more_replicates_keep_the_earlier_ones_and_another_seed_does_not():
    people = cohort(100).query("t == 0")
    few, more = (replicate_weights(people, bootstrap(count)) for count in (3, 6))
    assert (few == more[:4]).all()
    assert (few[1:] != replicate_weights(people, bootstrap(3), seed=2)[1:]).mean() > 0.5


@pytest.fixture(scope="module")
def percentile():
    return run(cohort(600), inference=bootstrap(200, level=0.9, bands=True))


def test_percentile_limits_are_quantiles_of_the_replicates(percentile):
    always, natural = (replicates_of(percentile, name)[:, 0] for name in ("always", "natural"))
    for table, labels, values in (
        (percentile.estimates, {}, always),
        (percentile.contrasts, {"measure": "difference"}, always - natural),
        (percentile.contrasts, {"measure": "ratio"}, always / natural),
    ):
        found = [pick(table, x, intervention="always", **labels) for x in ("lower", "upper", "se")]
        assert_close(found, [*np.quantile(values, [0.05, 0.95], axis=0), values.std(0, ddof=1)])


def test_a_band_holds_its_share_of_whole_replicate_curves(percentile):
    values, centre = replicates_of(percentile, "always"), curves(percentile, "always")
    lower, upper, se = (curves(percentile, "always", x) for x in ("band_lower", "band_upper", "se"))
    width = np.quantile((np.abs(values - centre) / se).max(axis=(1, 2)), 0.9)
    assert_close([lower, upper], [centre - width * se, centre + width * se])
    assert ((lower <= values) & (values <= upper)).all(axis=(1, 2)).mean() == 0.9


def test_the_bootstrap_agrees_with_the_sandwich(percentile):
    sandwich = run(cohort(600), inference={"method": "sandwich"})
    # A standard deviation of B normal draws has a relative error of 1 / √(2B).
    assert_close(percentile.estimates["se"] / sandwich.estimates["se"], 1, 4 / np.sqrt(400))


def test_wald_limits_of_a_ratio_are_taken_on_the_log():
    result = run(cohort(), inference=bootstrap(20, interval="wald"))
    always, natural = (replicates_of(result, name)[:, 0] for name in ("always", "natural"))
    z, centre = norm.ppf(0.975), curves(result, "always")[0]
    assert_close(curves(result, "always", "upper")[0], centre + z * always.std(axis=0, ddof=1))
    ratio = {"intervention": "always", "measure": "ratio"}
    spread = np.exp(z * np.log(always / natural).std(axis=0, ddof=1))
    assert_close(pick(result.contrasts, "lower", **ratio), pick(result.contrasts, **ratio) / spread)


def few_treated(count):
    people = cohort(120).query("t == 0").reset_index(drop=True)
    return people.assign(A=(people.index < count) * 1, Y=people.index % 2)


@pytest.mark.parametrize(
    "estimator",
    [{}, {"stratify": True}, {"method": "baseline"}, {"method": "baseline", "hazard": "cox"}],
    ids=str,
)
def test_a_replicate_without_the_treated_is_counted_and_left_out(estimator):
    frame = few_treated(3)
    result = run(frame, outcome={"model": "A"}, estimator=estimator, inference=bootstrap(100))
    sound = np.flatnonzero(replicate_weights(frame, bootstrap(100))[:, :3].any(axis=1))[1:]
    assert 90 <= len(sound) < 100
    assert list(result.replicates["replicate"].unique()) == list(sound)
    assert result.run["failed_replicates"] == 100 - len(sound)
    assert any(f"{100 - len(sound)} of 100 bootstrap replicates" in x for x in result.warnings)
    assert_close(curves(result, "always", "se"), replicates_of(result, "always").std(0, ddof=1))


def test_too_many_failed_replicates_are_an_error():
    with pytest.raises(sqlgcomp.FitError, match=r"of 50 bootstrap replicates failed.*too many"):
        run(few_treated(1), outcome={"model": "A"}, inference=bootstrap(50))


def test_a_replicate_without_a_group_is_counted():
    frame = few_treated(60).assign(V=lambda x: (x.index < 3) * 1)
    result = run(frame, estimator={"by": "V"}, inference=bootstrap(100))
    lacking = ~replicate_weights(frame, bootstrap(100))[:, :3].any(axis=1)
    assert result.run["failed_replicates"] == lacking.sum() > 0


def test_replicates_of_a_separated_fit_are_runs_with_their_weights():
    frame, outcome = cohort(150, leaving=BOTH_WAYS, rate=-2.5), {"model": "A * L + X"}
    result = run(frame, outcome=outcome, inference=bootstrap(2))
    assert any("Separation" in text for text in result.warnings)
    copies = replicate_weights(frame, bootstrap(2))[1]
    again = run(frame.assign(w=copies), data={"weight": "w"}, outcome=outcome)
    assert_close(pick(result.replicates, replicate=1), again.estimates["estimate"], REFIT)


def test_a_separated_replicate_goes_on_to_its_limit():
    frame = few_treated(60).assign(Y=lambda x: x.index.isin([0, *range(60, 90)]) * 1)
    result = run(frame, outcome={"model": "A"}, inference=bootstrap(30))
    weights = replicate_weights(frame, bootstrap(30))[1:]
    expected = weights[:, 0] / weights[:, :60].sum(axis=1)
    assert (expected == 0).any()
    assert_close(replicates_of(result, "always").ravel(), expected, REFIT)
    assert result.run["failed_replicates"] == 0
