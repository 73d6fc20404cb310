"""The parametric g-formula in plain numpy, which shares no code with the package.

It reads a study's dict, fits with statsmodels, and keeps every simulated path as an array of
people by periods. Expressions must be in the part of SQL that is also Python, with AND.
"""

from collections import defaultdict

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import optimize, special, stats

LINKS = {
    "logit": sm.families.links.Logit(),
    "probit": sm.families.links.Probit(),
    "cloglog": sm.families.links.CLogLog(),
}


class PlainGFormula:
    def __init__(self, study, table, people=100_000):
        self.study, self.people = study, people
        self.random = np.random.default_rng(7)
        wide = table.pivot(index="id", columns="t")
        self.data = {name: wide[name].to_numpy(float) for name in table if name not in ("id", "t")}
        periods = np.sort(table["t"].unique())
        self.data["t"] = np.tile(periods.astype(float), (len(wide), 1))
        self.start, self.stop = int((periods < 0).sum()), len(periods)
        self.at_risk = ~np.isnan(self.data["A"]) & (self.data["t"] >= 0)
        weight = study["data"].get("weight")
        self.weight = self.data[weight][:, self.start] if weight else np.ones(len(wide))
        self.estimator, self.outcome = study.get("estimator", {}), study["outcome"]
        order = self.estimator.get("order", study["variables"])
        self.variables = {name: study["variables"][name] for name in order}
        self.coefficients = defaultdict(list)
        self.states = np.unique(table["Y"].dropna()) if self._is("multistate") else None
        self.draws = {name: self._fit_variable(name, x) for name, x in self.variables.items()}
        self._fit_events()

    def _is(self, *types):
        return self.outcome.get("type", "survival") in types

    def value(self, text, paths):
        """An expression in every period of the paths."""
        shape = paths["t"].shape

        def lag(x, n=1):
            fill = x[:, :1] * (self.study["data"].get("lag_fill") == "first")
            if self._is("multistate") and x is paths["Y"]:
                initial = self.outcome.get("initial")
                fill = paths[initial][:, :1] if initial else np.full_like(fill, self.states[0])
            return np.hstack([np.repeat(np.nan_to_num(fill), n, axis=1), x])[:, : shape[1]]

        functions = {
            "lag": lag,
            "cumsum": lambda x: np.cumsum(x, axis=1),
            "cummean": lambda x: np.cumsum(x, axis=1) / np.arange(1, shape[1] + 1),
            "cummax": lambda x: np.maximum.accumulate(x, axis=1),
            "rollsum": lambda x, n: sum(
                np.pad(x, [(0, 0), (k, 0)])[:, : shape[1]] for k in range(n)
            ),
            "baseline": lambda x: x[:, [self.start]],
            "random": lambda: self.random.random(shape),
            "greatest": np.maximum,
            "least": np.minimum,
            "log": np.log,
            "I": lambda x: x,
        }
        python = "(" + str(text).replace(" AND ", ") & (") + ")"
        with np.errstate(all="ignore"):
            return np.broadcast_to(eval(python, functions, paths), shape).astype(float)

    def _columns(self, formula, paths):
        columns = [np.ones(paths["t"].shape)]
        for term in formula.split(" + "):
            if term.startswith("C("):
                levels = np.unique(self.value(term[1:], self.data)[self.at_risk])
                columns += [1.0 * (self.value(term[1:], paths) == level) for level in levels[1:]]
            else:
                columns.append(self.value(term.replace(":", "*"), paths))
        return columns

    def _regress(self, name, section, y, rows, fit):
        """A function from paths and a period to what that period's fit predicts."""
        rows = rows & (self.value(section.get("when", 1), self.data) == 1)
        periods, model = np.flatnonzero(rows.any(axis=0)), section["model"]
        formulas = model if isinstance(model, list) else [model] * len(periods)
        apart = section.get("by_period") or isinstance(model, list)
        fits = {}
        for formula, own in zip(formulas, periods[:, None] if apart else [periods], strict=False):
            used = rows & np.isin(np.arange(self.stop), own)
            x = np.column_stack([column[used] for column in self._columns(formula, self.data)])
            weights = np.broadcast_to(self.weight[:, None], used.shape)[used]
            beta, predict = fit(x, y[used], weights)
            self.coefficients[name] += [b for b in np.ravel(beta) if abs(b) > 1e-9]
            fits |= dict.fromkeys(own, (formula, predict))

        def predicted(paths, t):
            formula, predict = fits[t]
            return predict(np.column_stack([x[:, t] for x in self._columns(formula, paths)]))

        return predicted

    def _binary(self, name, section, y, rows):
        family = sm.families.Binomial(LINKS[section.get("link", "logit")])
        return self._regress(name, section, y, rows, _glm(family))

    def _fit_variable(self, name, section):
        y, family, random = self.data[name], section["family"], self.random
        rows = self.at_risk & (self.data["t"] >= (section.get("first") != "model"))
        if family == "absorbing":
            rows = rows & (self.value(f"lag({name})", self.data) == 0)
        if family in ("binary", "absorbing", "zero_inflated"):
            chance = self._binary(name, section, 1.0 * (y > 0), rows)
        if family in ("binary", "absorbing"):
            return lambda paths, t: 1.0 * (random.random(len(paths["t"])) < chance(paths, t))
        if family == "categorical":
            shares = self._regress(name, section, y, rows, _multinomial)
            return lambda paths, t: np.unique(y[rows])[self._pick(shares(paths, t))]

        def fit(x, y, weights):
            beta, draw = _DRAWS[family](x, y, weights, section, random)
            span = (y.min(), y.max()) if section.get("clip", True) else (-np.inf, np.inf)
            return beta, lambda new: np.clip(draw(new), *span)

        if family != "zero_inflated":
            return self._regress(name, section, y, rows, fit)
        size = self._regress(name, section, y, rows & (y > 0), fit)
        return lambda paths, t: size(paths, t) * (random.random(len(paths["t"])) < chance(paths, t))

    def _pick(self, weights):
        bounds = np.cumsum(weights, axis=1)
        return (self.random.random((len(bounds), 1)) * bounds[:, -1:] > bounds).sum(axis=1)

    def _fit_events(self):
        data, rows, self.hazards = self.data, self.at_risk, {}
        for name, key in (("C", "censoring"), ("D", "competing")):
            if section := self.study.get(key):
                if not section.get("eliminate", key == "censoring"):
                    self.hazards[name] = (section, self._binary(name, section, data[name], rows))
                rows = rows & (data[name] == 0)
        if self._is("binary", "continuous"):
            rows = rows & (np.arange(self.stop) == self.stop - 1)
        if self._is("survival", "binary"):
            predict = self._binary("Y", self.outcome, data["Y"], rows)
        else:
            fit = _multinomial if self._is("multistate") else _glm(sm.families.Gaussian())
            predict = self._regress("Y", self.outcome, data["Y"], rows, fit)
        self.hazards["Y"] = (self.outcome, predict)

    def _hazard(self, name, paths, t):
        if name not in self.hazards:
            return np.zeros(len(paths["t"]))
        section, predict = self.hazards[name]
        when = self.value(section.get("when", 1), paths)[:, t] == 1
        return np.where(
            when, predict(paths, t), self.value(section.get("otherwise", 0), paths)[:, t]
        )

    def _draw(self, name, paths, t):
        section, last = self.variables[name], self.value(f"lag({name})", paths)[:, t]
        when = self.value(section.get("when", 1), paths)[:, t] == 1
        otherwise = self.value(section.get("otherwise", f"lag({name})"), paths)[:, t]
        drawn = np.where(when, self.draws[name](paths, t), otherwise)
        paths[name][:, t] = np.maximum(drawn, last) if section["family"] == "absorbing" else drawn

    def _apply(self, name, rule, paths, t, memory):
        """Returns whose value it changed."""
        rule, natural = rule if isinstance(rule, dict) else {"set": rule}, paths[name][:, t].copy()
        written = rule["set"][t - self.start] if isinstance(rule["set"], list) else rule["set"]
        value, when, otherwise, unless = (
            self.value(text, paths)[:, t]
            for text in (
                written,
                rule.get("when", 1),
                rule.get("otherwise", name),
                rule.get("unless", 0),
            )
        )
        if "grace" in rule:
            uniform, grace = rule.get("grace_type") == "uniform", rule["grace"]
            wait = self.random.integers(0, grace + 1, len(when)) if uniform else grace
            due = memory.get("due", np.inf)
            memory["due"] = due = np.where(np.isinf(due) & (when == 1), t + wait, due)
            early = np.isfinite(due) & (natural == value) & (not uniform)
            memory["on"] = when = memory.get("on", False) | (t >= due) | early
            otherwise = np.where(np.isfinite(due), 0 if uniform else natural, otherwise)
        paths[name][:, t] = np.where(unless == 1, natural, np.where(when == 1, value, otherwise))
        return paths[name][:, t] != natural

    def _period(self, rules, paths, t, memory):
        changed = memory["lasting"]
        for name in rules.keys() - self.variables.keys() if t == self.start else ():
            changed = memory["lasting"] = changed | self._apply(name, rules[name], paths, t, {})
            paths[name][:, t:] = paths[name][:, [t]]
        draws = [("draw", name) for name in self.variables]
        sets = [("set", name) for name in self.variables]
        immediate = self.estimator.get("timing") == "immediate"
        steps = (
            [x for pair in zip(draws, sets, strict=True) for x in pair]
            if immediate
            else draws + sets
        )
        for step, name in steps:
            if step == "set" and name in rules:
                changed = changed | self._apply(name, rules[name], paths, t, memory)
            elif step == "draw" and (
                t > self.start or self.variables[name].get("first") == "model"
            ):
                self._draw(name, paths, t)
        return changed

    def simulate(self, intervention, among=1):
        """Each figure's mean, and the standard deviation of one simulated person's part in it."""
        rules = self.study["interventions"].get(intervention, {})
        weight = self.weight * self.value(among, self.data)[:, self.start]
        bounds = np.cumsum(weight) / weight.sum()
        starts = np.searchsorted(bounds, (np.arange(self.people) + 0.5) / self.people)
        paths = {name: np.asfortranarray(x[starts]) for name, x in self.data.items()}
        for name in paths.keys() - {"t"}:
            paths[name][:, self.start :] = paths[name][:, [self.start]]
        memory, figures = {"lasting": np.zeros(self.people, bool)}, {}
        alive, ever = np.ones(self.people), np.zeros(self.people, bool)
        risks, shares, cumulative, free = defaultdict(float), [], 0, 1.0
        for time, t in enumerate(range(self.start, self.stop), 1):
            changed = self._period(rules, paths, t, memory)
            for name, section in self.variables.items():
                x = paths[name][:, t]
                if section["family"] != "categorical":
                    figures["mean", name, time] = _ratio(x, alive)
                    continue
                for level in np.unique(self.data[name][self.at_risk]):
                    figures["mean", f"{name}[{level:g}]", time] = _ratio(x == level, alive)
            shares.append(_ratio(changed, alive))
            cumulative, ever = cumulative + alive * (changed & ~ever), ever | changed
            alive = alive * (1 - self._hazard("C", paths, t))
            if self._is("multistate"):
                alive = self._transition(paths, t, alive, risks)
            elif self._is("survival"):
                d, h = self._hazard("D", paths, t), self._hazard("Y", paths, t)
                # Censoring thins the risk set, which then stands for all who are event-free.
                standing = alive * free / alive.mean()
                risks["Y"] += standing * (1 - d) * h
                if "D" in self.hazards:
                    risks["D"] += standing * d
                alive, free = alive * (1 - d) * (1 - h), np.mean(standing * (1 - d) * (1 - h))
            elif t == self.stop - 1:
                figures["estimate", "Y", time] = _ratio(self._hazard("Y", paths, t), alive)
            figures |= {("estimate", x, time): (y.mean(), y.std()) for x, y in risks.items()}
        figures["intervened", "average_percent", 0] = tuple(100 * np.mean(shares, axis=0))
        figures["intervened", "cumulative_percent", 0] = (
            100 * cumulative.mean(),
            100 * cumulative.std(),
        )
        return pd.DataFrame(figures, index=["value", "sd"]).T

    def _transition(self, paths, t, alive, risks):
        shares = self.hazards["Y"][1](paths, t)
        if "when" in self.outcome:
            stays = self.value("lag(Y)", paths)[:, [t]] == self.states
            shares = np.where(self.value(self.outcome["when"], paths)[:, [t]] == 1, shares, stays)
        living = ~np.isin(self.states, self.outcome.get("terminal", []))
        for state, share, lives in zip(self.states, shares.T, living, strict=True):
            risks[f"{state:g}"] = alive * share + (0 if lives else risks[f"{state:g}"])
        paths["Y"][:, t] = self.states[self._pick(shares * living)]
        return alive * (shares @ living)


def _ratio(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.std(weights * (values - mean)) / weights.mean()


def _glm(family):
    def fit(x, y, weights):
        beta = sm.GLM(y, x, family, freq_weights=weights).fit(tol=1e-12).params
        return beta, lambda new: family.link.inverse(new @ beta)

    return fit


def _multinomial(x, y, weights):
    assert (weights == 1).all()
    beta = sm.MNLogit(y, x).fit(disp=False).params
    return beta, lambda new: special.softmax(new @ np.pad(beta, [(0, 0), (1, 0)]), axis=1)


def _normal(x, y, weights, section, random):
    beta, mean = _glm(sm.families.Gaussian())(x, y, weights)
    scale = np.sqrt(np.average((y - mean(x)) ** 2, weights=weights))
    return beta, lambda new: random.normal(mean(new), scale)


def _lognormal(x, y, weights, section, random):
    beta, draw = _normal(x, np.log(y), weights, section, random)
    return beta, lambda new: np.exp(draw(new))


def _count(x, y, weights, section, random):
    beta, mean = _glm(sm.families.Poisson())(x, y, weights)
    return beta, lambda new: random.poisson(mean(new))


def truncated_regression(x, y, weights, lower, upper):
    """The coefficients and the scale, by a general optimiser."""

    def loss(theta):
        mean, scale = x @ theta[:-1], np.exp(theta[-1])
        mass = special.ndtr((upper - mean) / scale) - special.ndtr((lower - mean) / scale)
        return -np.average(stats.norm.logpdf(y, mean, scale) - np.log(mass), weights=weights)

    start = np.append(np.linalg.lstsq(x, y)[0], np.log(y.std()))
    theta = optimize.minimize(loss, start, jac="3-point", options={"gtol": 1e-9}).x
    return theta[:-1], np.exp(theta[-1])


def _truncated(x, y, weights, section, random):
    bounds = section.get("lower", -np.inf), section.get("upper", np.inf)
    beta, scale = truncated_regression(x, y, weights, *bounds)

    def draw(new):
        low, high = (special.ndtr((bound - new @ beta) / scale) for bound in bounds)
        return new @ beta + scale * special.ndtri(random.uniform(low, high))

    return beta, draw


_DRAWS = {
    "normal": _normal,
    "lognormal": _lognormal,
    "zero_inflated": _lognormal,
    "truncated_normal": _truncated,
    "count": _count,
}
