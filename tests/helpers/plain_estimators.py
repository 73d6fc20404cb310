"""ICE, baseline and the observed curve in plain numpy, from their definitions.

Each takes many sets of weights at once, by set and row, and returns curves by set, state and
time. That makes a jackknife cheap, and the jackknife is what the sandwich is held to.
"""

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

NUDGE = 1e-4
LINKS = {
    "probit": (ndtr, norm.pdf),
    "cloglog": (lambda eta: -np.expm1(-np.exp(eta)), lambda eta: np.exp(eta - np.exp(eta))),
    "identity": (lambda eta: eta, np.ones_like),
}


def regress(x, y, weights, link="logit"):
    """A function from a design to predictions. Like `y`, they are by set, row and component."""
    kept = [0]
    for column in range(1, x.shape[1]):
        if np.linalg.matrix_rank(x[:, [*kept, column]]) > len(kept):
            kept.append(column)
    x, parts = x[:, kept], y.shape[2]
    products = np.einsum("ni,nj->nij", x, x).reshape(len(x), -1)

    def mean(eta):
        if link == "logit":
            return np.exp(eta) / (1 + np.exp(eta).sum(axis=2, keepdims=True))
        return LINKS[link][0](eta)

    def solve(beta, y, weights):
        for _ in range(100):
            eta = x @ beta
            mu = mean(eta)
            residual, curvature = y - mu, mu[..., None] * (np.eye(parts) - mu[..., None, :])
            if link != "logit":
                slope, variance = LINKS[link][1](eta), 1 if link == "identity" else mu * (1 - mu)
                residual, curvature = residual * slope / variance, slope**2 / variance
            curvature = curvature.reshape(*weights.shape, -1) * weights[..., None]
            blocks = (products.T @ curvature).reshape(-1, len(kept), len(kept), parts, parts)
            information = blocks.swapaxes(2, 3).reshape(len(beta), beta[0].size, -1)
            score = (x.T @ (residual * weights[..., None])).reshape(len(beta), -1, 1)
            step = np.linalg.solve(information, score).reshape(beta.shape)
            beta = beta + step
            if np.abs(step).max() < (1e-7 if link == "logit" else 1e-12):
                return beta
        raise AssertionError("The plain fit did not converge: the cohort is too sparse.")

    first = solve(np.zeros((1, len(kept), parts)), y[:1], weights[:1])
    beta = solve(np.repeat(first, len(weights), axis=0), y, weights)
    return lambda design: mean(design[:, kept] @ beta)


def design(frame, terms):
    """A term is a pandas expression, in which `A1` and `Y1` are lags."""
    frame = frame.assign(Y1=frame.groupby("id")["Y"].shift())
    if "A1" not in frame:
        frame = frame.assign(A1=frame.groupby("id")["A"].shift(fill_value=0))
    return np.column_stack([np.ones(len(frame)), *(frame.eval(term) for term in terms)])


class Rows:
    """How each row of a long cohort, sorted by person and period, ended."""

    def __init__(self, frame, kind):
        self.t, y = frame["t"].to_numpy(), frame["Y"].to_numpy()
        self.periods = self.t.max() + 1
        self.seen = frame["C"].to_numpy() == 0
        self.dies = frame["D"].to_numpy() == 1
        self.stays = frame["id"].duplicated(keep="last").to_numpy()
        self.event = y == {"survival": 1, "multistate": 3}.get(kind, np.nan)
        self.survives = self.seen & ~self.dies & ~self.event
        self.y = np.nan_to_num(y[:, None] == [2, 3] if kind == "multistate" else y[:, None]) * 1.0


def ice(frame, weights, arm, *, kind="survival", terms=("A", "L", "A1"), **options):
    """`arm` is the value of A, or None for the natural course, or a chance of treating now.

    The options are `hazard`, `stratify`, `pooled`, `link`, `sampled` (each row's sampling weight)
    and `among` (the people to average over).
    """
    rows, x = Rows(frame, kind), design(frame, terms)
    at_the_end = kind in ("binary", "continuous")
    link = options.get("link", "identity" if kind == "continuous" else "logit")
    fitting = weights * options.get("sampled", 1)
    choices, usable = [(1, x)], np.ones(len(frame), bool)
    if arm in (0, 1):
        choices = [(1, design(frame.assign(A=arm, A1=arm * (rows.t > 0)), terms))]
        if options.get("stratify"):
            usable = frame["A"].eq(arm).groupby(frame["id"]).cummin().to_numpy()
    elif arm is not None:
        before = frame.assign(A1=frame.groupby("id")["A"].shift(fill_value=0))
        choices = [(p, design(before.assign(A=a), terms)) for a, p in enumerate([1 - arm, arm])]

    def fit(y, among, t=None):
        among = among & usable & (True if t is None else rows.t == t)
        y = np.broadcast_to(y, (len(weights), *y.shape[-2:]))
        return regress(x[among], y[:, among], fitting[:, among], link)

    def fit_observed(y, among, t):
        return fit(y, among, None if options.get("pooled") else t)

    def expect(predict):
        return sum(chance * predict(changed) for chance, changed in choices)

    def following(q):
        return np.roll(q, -1, axis=1) * rows.stays[:, None]

    def carried(q, t):
        """The next Q, and for someone who left after the period, that of those like them."""
        value = following(q)
        for state in np.unique(rows.y[rows.survives & (rows.t == t)], axis=0):
            alike = rows.survives & (rows.t == t) & (rows.y == state).all(axis=1)
            if (leaves := alike & ~rows.stays).any():
                value[:, leaves] = fit(following(q), alike & rows.stays)(x[leaves])
        return value

    def classical(y, horizon):
        q = expect(fit_observed(y, rows.seen, horizon))
        for t in reversed(range(horizon)):
            if at_the_end:
                q = expect(fit(following(q), rows.stays, t))
            else:
                q = expect(fit(y * ~rows.survives[:, None] + carried(q, t), rows.seen, t))
        return q

    def period(t, competing):
        """A function from a design to the period's risk and its survival."""
        h = fit_observed(rows.y, rows.seen & ~rows.dies, t)
        if kind == "multistate":
            return lambda x: (h(x) * [0, 1], 1 - h(x)[..., 1:])
        d = fit_observed(dies, rows.seen, t) if rows.dies.any() else lambda x: 0
        return lambda x: (d(x) if competing else (1 - d(x)) * h(x), (1 - d(x)) * (1 - h(x)))

    def by_hazard(y, horizon):
        if kind == "multistate":
            q = expect(fit_observed(y, rows.seen, horizon))
        else:
            last = period(horizon, y is dies)
            q = expect(lambda x: last(x)[0])
        for t in reversed(range(horizon)):
            ending = period(t, y is dies)
            if kind == "multistate":
                ahead = fit(carried(q, t), rows.survives, t)
            else:
                ahead = fit(following(q), rows.stays, t)
            q = expect(lambda x, e=ending, a=ahead: e(x)[0] + e(x)[1] * a(x))
        return q

    dies = rows.dies[:, None] * 1.0
    recursion = by_hazard if options.get("hazard") else classical
    horizons = range(rows.periods)[-1 if at_the_end else 0 :]
    q = np.concatenate(
        [
            np.stack([recursion(y, horizon) for horizon in horizons], axis=3)
            for y in ([rows.y, dies] if rows.dies.any() else [rows.y])
        ],
        axis=2,
    )
    if kind == "multistate":
        q = np.concatenate([1 - q.sum(axis=2, keepdims=True), q], axis=2)
    return _mean(q, weights * (rows.t == 0) * options.get("among", 1))


def baseline(frame, weights, arm, *, terms=("A", "L", "t"), link="logit", sampled=1, among=1):
    """`arm` is the chance of treatment, or None for the natural course."""
    rows = Rows(frame, "survival")
    frozen = frame.assign(**{name: frame.groupby("id")[name].transform("first") for name in "AL"})
    x, fitting = design(frozen, terms), weights * sampled

    def fit(y, used):
        return regress(x[used], y[None, used, None] * 1.0, fitting[:, used], link)

    h = fit(rows.event, rows.seen & ~rows.dies)
    d = fit(rows.dies, rows.seen) if rows.dies.any() else None
    first, total = frozen[rows.t == 0], 0
    for a, chance in [(first["A"], 1)] if arm is None else [(0, 1 - arm), (1, arm)]:
        alive, risks = chance, []
        for t in range(rows.periods):
            now = design(first.assign(A=a, t=t), terms)
            dying = d(now) if d else 0
            risks.append(alive * np.concatenate([(1 - dying) * h(now), *[dying] * bool(d)], axis=2))
            alive = alive * (1 - dying) * (1 - h(now))
        total = total + np.cumsum(np.stack(risks, axis=3), axis=3)
    return _mean(total, (weights * among)[:, rows.t == 0])


def observed(frame, weights, kind="survival"):
    """Aalen-Johansen, as a product of each period's transition matrix. All start in state 1."""
    rows = Rows(frame, kind)
    if kind in ("binary", "continuous"):
        last = rows.seen & (rows.t == rows.periods - 1)
        return _mean(rows.y[None, :, :, None], weights * last)
    state = frame["Y"].to_numpy() if kind == "multistate" else 1 + rows.event + 2 * rows.dies
    before = np.where(rows.t == 0, 1, np.roll(state, 1))
    shares, curve = np.tile([1.0, 0, 0], (len(weights), 1)), []
    for t in range(rows.periods):
        step = np.tile(np.eye(3), (len(weights), 1, 1))
        for origin in np.unique(before[rows.t == t]).astype(int):
            at_risk = weights * (rows.seen & (rows.t == t) & (before == origin))
            step[:, origin - 1] = at_risk @ (state[:, None] == [1, 2, 3]) / at_risk.sum(1)[:, None]
        shares = np.einsum("bi,bij->bj", shares, step)
        curve.append(shares)
    shown = slice(None) if kind == "multistate" else slice(1, 2 + rows.dies.any())
    return np.stack(curve, axis=2)[:, shown]


def _mean(values, weights):
    return (values * weights[..., None, None]).sum(axis=1) / weights.sum(axis=1)[:, None, None]


def nudged(units, weights):
    """The weights as they are, then with each unit's raised a little, then with each lowered."""
    own = np.unique(units)[:, None] == np.asarray(units)
    return np.asarray(weights) * (1 + NUDGE * np.vstack([0 * own[:1], own, -1 * own]))


def influence(values):
    """Each unit's, from values under the weights of `nudged`."""
    raised, lowered = np.split(values[1:], 2)
    return (raised - lowered) / (2 * NUDGE)


def jackknife(values):
    """The infinitesimal jackknife's standard error, which the empirical sandwich equals."""
    return np.sqrt(np.square(influence(values)).sum(axis=0))
