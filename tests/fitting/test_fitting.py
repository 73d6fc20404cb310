"""The fitter against statsmodels, a general optimiser and closed forms."""

from contextlib import closing

import numpy as np
import pytest
import statsmodels.api as sm
from plain_gformula import LINKS, truncated_regression
from scipy import optimize
from scipy.special import expit, logit, softmax

from sqlgcomp.fitting import families, fitters
from sqlgcomp.fitting.basis import find_basis
from sqlgcomp.fitting.batches import Batch, Places, Replicates
from sqlgcomp.fitting.cox import Spells, fit_cox
from sqlgcomp.fitting.equations import ScoreEquations
from sqlgcomp.fitting.likelihood import Likelihood
from sqlgcomp.fitting.native import solve, still_moving
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.workspace import UnitTable, Workspace

GLMS = {
    **{name: (families.LINKS[name], sm.families.Binomial(link)) for name, link in LINKS.items()},
    "fractional": (families.Logistic(), sm.families.Binomial()),
    "gaussian": (families.Gaussian(), sm.families.Gaussian()),
    "poisson": (families.Poisson(), sm.families.Poisson()),
}
# The solver stops a replicate within this many standard errors of its maximum.
REPLICATE_TOLERANCE = 1e-3


@pytest.fixture
def rows_of(tmp_path):
    """Makes a fit's rows. `copies` is by row and replicate, and its first column is 1."""
    opened = []

    def make(x, y, weights=None, copies=None, batch=150, budget=10**8, threads=1):
        workspace, table = Workspace(budget, tmp_path, threads), None
        if copies is not None:
            table = UnitTable(workspace, copies.shape, np.uint8)
            with table.open() as array:
                array[:] = copies
        y = np.asarray(y, float).reshape(len(x), -1)
        weights = np.ones(len(x)) if weights is None else weights
        whole = Batch(x, y, Places(range(y.shape[1])), weights, np.arange(len(x)))
        batches = (whole[i : i + batch] for i in range(0, len(x), batch))
        opened.extend(
            [
                workspace,
                Rows(
                    Replicates(workspace, *((table.width, table, table.units) if table else ())),
                    batches,
                    x.shape[1],
                ),
            ]
        )
        return opened[-1]

    yield make
    for thing in reversed(opened):
        thing.close()


def response(*keys):
    return lambda batch, replicates: batch.take(keys).T[:, :, None]


def fit(rows, family, fitter="native"):
    return fitters.fit(rows, family, [response(*range(family.modelled))], fitter)


def sample(kind, rows=400, replicates=0, seed=1):
    random = np.random.default_rng(seed)
    x = np.column_stack([random.normal(size=rows), random.random(rows) < 0.4, random.random(rows)])
    eta = x @ [0.6, -0.8, 0.9] - 0.4
    noisy = eta + random.normal(size=rows)
    y = {
        "fractional": expit(noisy),
        "gaussian": noisy,
        "poisson": random.poisson(np.exp(eta)),
        "multinomial": np.digitize(noisy, [-0.7, 0.6]),
    }.get(kind, random.random(rows) < expit(eta))
    copies = np.column_stack([np.ones(rows), random.poisson(1, (rows, replicates))])
    return x, 1.0 * y, random.uniform(0.3, 3, rows), copies


def glm(x, y, family, weights=None):
    return sm.GLM(y, sm.add_constant(x), family, freq_weights=weights).fit(tol=1e-13)


@pytest.mark.parametrize("kind", GLMS)
@pytest.mark.parametrize("fitter", ["native", "statsmodels"])
def test_weighted_fits_and_replicates_equal_statsmodels(rows_of, kind, fitter):
    x, y, weights, copies = sample(kind, replicates=10 if fitter == "native" else 2)
    ours, theirs = GLMS[kind]
    found = fit(rows_of(x, y, weights, copies), ours, fitter)
    point = glm(x, y, theirs, weights)
    assert found.converged.all() and not found.separated.any()
    assert found.coefficients[0, 0, 0] == pytest.approx(point.params, abs=1e-6)
    assert found.standard_errors[0, 0] == pytest.approx(point.bse, rel=1e-5)
    for replicate, times in enumerate(copies.T):
        refit = glm(x, y, theirs, weights * times)
        apart = (found.coefficients[0, replicate, 0] - refit.params) / point.bse
        assert abs(apart).max() < REPLICATE_TOLERANCE
        if kind == "gaussian":
            variance = np.average(refit.resid_response**2, weights=weights * times)
            assert found.scale[replicate] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("fitter", ["native", "statsmodels"])
def test_multinomial_equals_statsmodels_on_copied_rows(rows_of, fitter):
    x, y, _, copies = sample("multinomial", replicates=3)
    rows = rows_of(x, y[:, None] == [1, 2], copies=copies)
    found = fit(rows, families.Multinomial(3), fitter)
    for replicate, times in enumerate(copies.T.astype(int)):
        refit = sm.MNLogit(y.repeat(times), sm.add_constant(x).repeat(times, 0)).fit(disp=False)
        apart = (found.coefficients[0, replicate] - refit.params.T) / refit.bse.T
        assert abs(apart).max() < REPLICATE_TOLERANCE
        if replicate == 0:
            assert found.standard_errors[0] == pytest.approx(refit.bse.T, rel=1e-5)


def test_a_fractional_multinomial_response_is_a_row_for_each_level(rows_of):
    x, _, _, _ = sample("multinomial", rows=100)
    counts = np.random.default_rng(2).multinomial(4, softmax(x * [1, 0, -1], axis=1))
    found = fit(rows_of(x, counts[:, 1:] / 4), families.Multinomial(3))
    levels = np.tile([0, 1, 2], len(x)).repeat(counts.ravel())
    expected = sm.MNLogit(levels, sm.add_constant(x).repeat(4, 0)).fit(disp=False).params
    assert found.coefficients[0, 0] == pytest.approx(expected.T, abs=1e-6)


@pytest.mark.parametrize("bounds", [(-0.5, np.inf), (-np.inf, 0.5), (-1, 2)])
def test_truncated_regression_maximises_its_likelihood(rows_of, bounds):
    x, y, weights, copies = sample("gaussian", rows=600, replicates=2)
    x, y, weights, copies = (a[(bounds[0] < y) & (y < bounds[1])] for a in (x, y, weights, copies))
    found = fit(rows_of(x, y, weights, copies), families.TruncatedNormal(*bounds))
    for replicate, times in enumerate(copies.T):
        beta, scale = truncated_regression(sm.add_constant(x), y, weights * times, *bounds)
        apart = (found.coefficients[0, replicate, 0] - beta) / found.standard_errors[0, 0]
        assert abs(apart).max() < REPLICATE_TOLERANCE
        assert found.scale[replicate] == pytest.approx(scale, rel=1e-4)


def test_several_responses_fit_together_as_they_do_alone(rows_of):
    x, y, weights, copies = sample("fractional", replicates=3)
    responses = np.column_stack([y, y**3, y > 0.5])
    rows = rows_of(x, responses, weights, copies)
    found = fitters.fit(rows, families.Logistic(), [response(k) for k in range(3)], "native")
    for k, replicate in np.ndindex(3, 4):
        refit = glm(x, responses[:, k], sm.families.Binomial(), weights * copies[:, replicate])
        apart = (found.coefficients[k, replicate, 0] - refit.params) / refit.bse
        assert abs(apart).max() < REPLICATE_TOLERANCE


@pytest.mark.parametrize("keys", [{"batch": 999}, {"batch": 10**6}, {"budget": 0}, {"threads": 3}])
def test_batches_spooling_and_threads_change_nothing(rows_of, tmp_path, keys):
    x, y, weights, copies = sample("logit", rows=9000, replicates=40)
    expected = fit(rows_of(x, y, weights, copies, batch=4000), families.Logistic())
    found = fit(rows_of(x, y, weights, copies, **{"batch": 4000, **keys}), families.Logistic())
    assert found.coefficients == pytest.approx(expected.coefficients, abs=1e-10)
    assert not list(tmp_path.iterdir())


def test_constant_and_repeated_columns_drop_and_the_earlier_one_stays(rows_of):
    x, y, _, _ = sample("logit")
    wide = np.column_stack([np.full(len(x), 0.1), x[:, :2], 1 - x[:, 1], x @ [2, -3, 0], x[:, 2]])
    found = fit(rows_of(wide, y), families.Logistic())
    assert found.basis.kept.tolist() == [False, True, True, False, False, True]
    expected = np.zeros(7)
    expected[[0, 2, 3, 6]] = glm(x, y, sm.families.Binomial()).params
    assert found.coefficients[0, 0, 0] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", ["logit", "gaussian", "poisson"])
def test_the_units_of_columns_do_not_matter(rows_of, kind):
    x, y, _, _ = sample(kind)
    year = 2000 + 20 * x[:, 2]
    raw = np.column_stack([x[:, 0] * 1e-9, x[:, 1] * 1e12, year, year**2])
    found = fit(rows_of(raw, y), GLMS[kind][0])
    expected = glm(np.column_stack([x, x[:, 2] ** 2]), y, GLMS[kind][1]).fittedvalues
    assert found.basis.kept.all()
    assert found.mean(raw, 0, np.array([0])).ravel() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_the_unit_of_a_continuous_response_does_not_matter(rows_of, size):
    x, y, _, copies = sample("gaussian", replicates=2)
    found = fit(rows_of(x, y * size, copies=copies), families.Gaussian())
    expected = glm(x, y, sm.families.Gaussian(), copies[:, 2])
    apart = (found.coefficients[0, 2, 0] / size - expected.params) / expected.bse
    assert abs(apart).max() < REPLICATE_TOLERANCE


@pytest.mark.parametrize("kind", ["logit", "probit", "cloglog", "poisson"])
def test_separation_is_named_and_ends_at_the_limiting_fit(rows_of, kind):
    x, y, _, copies = sample(kind, replicates=3)
    spared = x[:, 1] == 1
    y[spared] = 0
    found = fit(rows_of(x, y, copies=copies), GLMS[kind][0])
    assert found.converged.all()
    assert found.separated.tolist() == [False, True, False]
    for replicate, times in enumerate(copies.T):
        mean = found.mean(x, 0, np.array([replicate])).ravel()
        rest = glm(x[~spared][:, [0, 2]], y[~spared], GLMS[kind][1], times[~spared])
        assert mean[spared].max() < 1e-8
        assert mean[~spared] == pytest.approx(rest.fittedvalues, rel=1e-3)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("link", LINKS)
def test_complete_separation_reproduces_the_responses(rows_of, link):
    x = np.linspace(-1, 1, 40)[:, None]
    found = fit(rows_of(x, x > 0.3), families.LINKS[link])
    assert found.converged.all() and found.separated.all()
    assert found.mean(x, 0, np.array([0])).ravel() == pytest.approx(
        1.0 * (x > 0.3).ravel(), abs=1e-8
    )


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("constant", [0, 1])
def test_a_response_that_never_varies_is_no_separation(rows_of, link, constant):
    x, y, _, copies = sample("logit", replicates=2)
    found = fit(rows_of(x, y * 0 + constant, copies=copies), families.LINKS[link])
    assert found.converged.all() and not found.separated.any()
    assert abs(found.mean(x, 0, np.arange(3)) - constant).max() < 1e-9


def test_a_replicate_may_be_separated_where_the_data_are_not(rows_of):
    x, y = np.repeat([[0.0], [1.0]], 10, axis=0), np.isin(np.arange(20), [0, 1, 2, 10])
    copies = np.ones((20, 2))
    copies[10, 1] = 0
    found = fit(rows_of(x, y, copies=copies), families.Logistic())
    assert found.converged.all() and not found.separated.any()
    expected = np.array([[0.3, 0.3], [0.1, 0]])
    assert found.mean(x[[0, 10]], 0, np.arange(2))[0] == pytest.approx(expected, abs=1e-5)


def cells(counts):
    """A row for each count of a table of exposure by response level."""
    exposure, level = (
        index.ravel().repeat(np.ravel(counts)) for index in np.indices(np.shape(counts))
    )
    return 1.0 * exposure[:, None], level[:, None] == np.arange(1, len(counts[0]))


def test_an_empty_multinomial_cell_gives_the_observed_shares(rows_of):
    counts = np.array([[5, 3, 2], [0, 6, 2]])
    found = fit(rows_of(*cells(counts)), families.Multinomial(3))
    shares = found.mean(np.array([[0.0], [1.0]]), 0, np.array([0]))[:, :, 0].T
    assert found.converged.all() and found.separated.all()
    assert shares == pytest.approx(counts[:, 1:] / counts.sum(axis=1, keepdims=True), abs=1e-8)


@pytest.mark.parametrize("counts", [[[7, 3], [9, 0]], [[5, 3, 2], [4, 0, 6]]])
def test_firth_adds_a_half_to_each_cell_of_a_saturated_model(rows_of, counts):
    family = families.Logistic() if len(counts[0]) == 2 else families.Multinomial(3)
    found = fit(rows_of(*cells(counts)), family, "firth")
    odds = np.log(np.add(counts, 0.5))
    odds = odds[:, 1:] - odds[:, :1]
    assert not found.separated.any()
    assert (
        pytest.approx(np.array([odds[0], odds[1] - odds[0]]), abs=1e-6)
        == found.coefficients[0, 0].T
    )


@pytest.mark.parametrize("kind", ["logit", "poisson"])
def test_firth_maximises_the_penalised_likelihood(rows_of, kind):
    x, y, weights, copies = sample(kind, rows=60, replicates=2)
    y[x[:, 1] == 1] = 0
    found, design = fit(rows_of(x, y, weights, copies), GLMS[kind][0], "firth"), sm.add_constant(x)
    for replicate, times in enumerate(copies.T):
        own = times > 0
        model = sm.GLM(y[own], design[own], GLMS[kind][1], freq_weights=(weights * times)[own])

        def loss(beta, model=model):
            return -model.loglike(beta) - np.linalg.slogdet(-model.hessian(beta))[1] / 2

        expected = optimize.minimize(loss, np.zeros(4), jac="3-point", options={"gtol": 1e-7}).x
        apart = (found.coefficients[0, replicate, 0] - expected) / found.standard_errors[0, 0]
        assert abs(apart).max() < REPLICATE_TOLERANCE


def test_an_intercept_alone_is_the_weighted_mean(rows_of):
    x, y, weights, copies = sample("logit", replicates=2)
    found = fit(rows_of(x[:, :0], y, weights, copies), families.Logistic())
    expected = [logit(np.average(y, weights=weights * times)) for times in copies.T]
    assert found.coefficients.ravel() == pytest.approx(expected, abs=1e-5)


def test_cox_equals_statsmodels_with_ties_late_entry_and_replicates(rows_of):
    x, _, _, copies = sample("logit", rows=200, replicates=2)
    random = np.random.default_rng(3)
    first = random.integers(1, 3, len(x))
    ends = first - 1 + random.geometric(expit(x @ [0.6, -0.8, 0.9] - 1.5))
    last = np.minimum(ends, random.integers(2, 7, len(x)))
    event = ends == last
    with closing(rows_of(x, np.column_stack([first, last, event]), copies=copies)) as rows:
        found = fit_cox(rows, find_basis(rows), Spells(0, 1, 2, horizon=6))
        for replicate, times in enumerate(copies.T.astype(int)):
            own = np.arange(len(x)).repeat(times)
            refit = sm.PHReg(last[own], x[own], event[own], first[own] - 0.5, ties="breslow").fit()
            beta = found.coefficients[0, replicate, 0]
            assert abs((beta[1:] - refit.params) / refit.bse).max() < REPLICATE_TOLERANCE
            risk = times * np.exp(x @ refit.params)
            breslow = [
                times @ (event & (last == t)) / (risk @ ((first <= t) & (t <= last)))
                for t in range(1, 7)
            ]
            baseline = np.exp(found.log_baseline[1:, replicate] + beta[0])
            assert baseline == pytest.approx(breslow, rel=1e-3)
            if replicate == 0:
                assert found.standard_errors[0, 0, 1:] == pytest.approx(refit.bse, rel=1e-5)


def test_a_separated_replicate_of_a_fit_in_single_precision_reaches_its_limit(rows_of):
    x, y, _, copies = sample("logit", rows=12_000, replicates=12)
    x[:, 1] = rare = np.arange(len(x)) < 300
    y[rare] = np.arange(300) < 1
    found = fit(rows_of(x, y, copies=copies, batch=5000), families.Logistic())
    assert found.converged.all() and not found.separated.any() and (copies[0] == 0).any()
    # The score equation of an indicator: its rows expect as many events as they have.
    expected = (copies[rare] * found.mean(x[rare], 0, np.arange(13))[0]).sum(axis=0)
    assert expected == pytest.approx(copies[0], rel=1e-4, abs=1e-7)


def large_sample(rows=30_000):
    """A rare response, a common one that a lag nearly decides, a fractional one, and a constant."""
    random = np.random.default_rng(2)
    lag, year = random.random(rows) < 0.05, random.integers(2000, 2020, rows)
    x = np.column_stack([random.normal(size=rows), lag, year, random.random(rows) < 0.01])
    eta = x @ [0.5, 0.7, 0.03, 1] - 60
    binary = random.random((2, rows)) < expit([eta - 5, eta - 4 + 6 * lag])
    fractional = expit(eta + random.normal(size=rows))
    return x, np.column_stack([*binary, fractional, np.zeros(rows)]), random.uniform(0.3, 3, rows)


@pytest.mark.parametrize(("budget", "degree"), [(10**8, 1), (10**8, 4), (0, 1)])
def test_a_large_logistic_fit_is_as_exact_as_a_small_one(rows_of, monkeypatch, budget, degree):
    x, y, weights = large_sample()
    x = np.column_stack([x, (x[:, 2:3] / 50 - 39.5) ** np.arange(2, degree + 1)])
    hessians, evaluate = [], Likelihood.evaluate
    monkeypatch.setattr(
        Likelihood, "evaluate", lambda *args: hessians.extend(args[2]) or evaluate(*args)
    )
    rows = rows_of(x, y, weights, batch=8000, budget=budget)
    found = fitters.fit(rows, families.Logistic(), [response(i) for i in range(4)], "native")
    for index in range(3):
        expected = glm(x, y[:, index], sm.families.Binomial(), weights)
        errors = expected.bse
        gaps = (found.coefficients[index, 0, 0] - expected.params) / errors
        np.testing.assert_allclose(gaps, 0, atol=1e-8)
        np.testing.assert_allclose(found.standard_errors[index, 0], errors, rtol=1e-6)
        # With room to hold the rows, gradients do nearly all the work.
        assert (hessians.count(index) <= 3) == bool(budget)
    assert found.converged.all()
    assert not found.separated.any()
    assert found.mean(x, 3, np.zeros(1, int)).max() < 1e-20


@pytest.mark.parametrize(("index", "limit"), [(0, 0), (1, 1), (2, 0), (2, 1)])
@pytest.mark.parametrize("members", [1, 40, 3000])
def test_separation_is_named_in_a_large_fit(rows_of, members, index, limit):
    x, y, _ = large_sample()
    x[:, 3] = np.arange(len(x)) < members
    y[:members] = limit
    rows = rows_of(x, y, batch=8000)
    found = fitters.fit(rows, families.Logistic(), [response(index)], "native")
    assert found.separated.tolist() == [False, False, False, True]
    expected = glm(x[members:, :3], y[members:, index], sm.families.Binomial())
    np.testing.assert_allclose(found.coefficients[0, 0, 0, :4], expected.params, rtol=1e-6)


def test_a_guess_that_has_run_off_does_not_hide_separation(rows_of):
    x, y, *_ = sample("logit")
    y[x[:, 1] == 1] = 0
    rows = rows_of(x, y)
    equations = ScoreEquations(rows, find_basis(rows), families.Logistic(), [response(0)])
    likelihood, start = Likelihood(equations, 1), np.zeros((1, 4))
    cold = solve(likelihood, rows, start)[0]
    beyond = solve(likelihood, rows, start, cold.theta + 30 * cold.last_step)[0]
    assert still_moving(rows, likelihood.coefficients(beyond.last_step)[:, :, 1:])[1]
