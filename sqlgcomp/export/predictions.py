"""Fitted regressions as SQL over observed rows."""

from collections.abc import Sequence

from sqlgcomp.engine.steps import select
from sqlgcomp.fitting.cox import CoxFit
from sqlgcomp.fitting.families import LINKS, Gaussian
from sqlgcomp.fitting.layout import Layout
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language import history, variates
from sqlgcomp.language.compound import first_of, list_of, total
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.tree import ONE, PERIOD, TIME, Expr, Sql, literal, noted, sql
from sqlgcomp.models.fitter import Fitted, Fitter
from sqlgcomp.models.quantities import Prediction, Quantity
from sqlgcomp.models.regressions import within


class Predictions:
    """Two runs of named values: `past` holds the rules and the history functions, which need a
    person's earlier rows, and `now` holds all that follows from them."""

    def __init__(self, fitter: Fitter, strategy: Strategy | None = None) -> None:
        self.cohort, self._fitted = fitter.cohort, {fitted.fit: fitted for fitted in fitter.fitted}
        self.past, self.now = Layers("history_"), Layers("step_")
        self._named = {PERIOD: TIME + (fitter.cohort.table.start - 1)}
        if strategy:
            self._name_rules(strategy)

    def _name_rules(self, strategy: Strategy) -> None:
        """So that each is written once, however many terms read it."""
        intervention = strategy.intervention
        for number, choice in enumerate(strategy.choices, 1):
            way = f", way {number} of {len(strategy.choices)}" if len(strategy.choices) > 1 else ""
            notes = {choice.chance: f"CHANCE in `{intervention.name}`{way}."}
            for rule in intervention.rules:
                value = choice.apply(rule.column)
                value = value.args[0] if value.op == "baseline" else value
                notes[value] = f"RULE for `{rule.name}` in `{intervention.name}`{way}."
            for tree, note in notes.items():
                self.name(tree, note)

    def name(self, tree: Expr, note: str) -> None:
        """Give a value a column with a comment, which all that is written later reads."""
        self._named[tree] = self.past.let(self.value(tree), note)

    def value(self, tree: Expr) -> Expr:
        return history.as_windows(tree.substitute(self._named), self.past)

    def opening_rows(self) -> Sql:
        """Each person's rows up to the first of follow-up, with `past`."""
        return self.past.as_ctes(select(self.cohort.table.relation, where=TIME <= 1).relation)

    def of(self, quantity: Quantity, purpose: str = "") -> list[Expr]:
        def predict(prediction: Prediction) -> list[Expr]:
            fitted = self._fitted[prediction.fit]
            return self.mean(fitted, prediction.design, prediction.response, purpose)

        return list(map(self.value, quantity.as_trees(predict)))

    def mean(
        self, fitted: Fitted, design: Sequence[Expr], response: int = 0, purpose: str = ""
    ) -> list[Expr]:
        fit, regression = fitted.fit, fitted.regression
        terms = {
            place: (self.now.let(self.value(tree)), regression.design.columns[place - 1].name)
            for place, tree in enumerate(self._columns(regression.layout, design), 1)
            if fit.basis.kept[place - 1]
        }
        whose, purpose = ("", "") if fitted.is_observed else ("an inner regression of ", purpose)
        note = f"The linear predictor of {whose}{regression.title(self.cohort)}{purpose}."
        etas = []
        for index, beta in enumerate(fit.coefficients[response, 0]):
            parts = [noted(literal(beta[0]), fitted.intercept(index))]
            parts += [noted(literal(beta[place]), name) * x for place, (x, name) in terms.items()]
            etas.append(self.now.let(total(parts), note))
        if isinstance(fit, CoxFit):
            baseline = sql("{0}[time]", list_of(fit.log_baseline[1:, 0].tolist()))
            etas[0] += self.now.let(baseline, "The log of Breslow's baseline hazard, by time.")
        for link, family in LINKS.items():
            if fit.family is family:
                return [self.now.let(variates.inverse_link(link, etas[0], self.now))]
        return etas if isinstance(fit.family, Gaussian) else variates.softmax(etas, self.now)[1:]

    def _columns(self, layout: Layout | None, trees: Sequence[Expr]) -> Sequence[Expr]:
        """The script has every column, since each coefficient is written beside its name."""
        if not layout:
            return trees
        columns = dict(zip(layout.dense, trees, strict=False))
        for block in layout.blocks:
            code = self.now.let(self.value(trees[block.code]))
            multiplier = ONE if block.multiplier is None else trees[block.multiplier]
            columns |= {x: code.equals(i) * multiplier for i, x in enumerate(block.columns, 1)}
        return [columns[place] for place in range(len(columns))]

    def product(self, tree: Expr, note: str, this_period: bool = False) -> Expr:
        """Over the person's earlier periods, and perhaps this one."""
        end = "CURRENT ROW" if this_period else "1 PRECEDING"
        rows = f"PARTITION BY person ORDER BY time ROWS BETWEEN UNBOUNDED PRECEDING AND {end}"
        return self.now.let(sql(f"coalesce(product({{0}}) OVER ({rows}), 1e0)", tree), note)


def by_time(values: Sequence[tuple[range, Expr]], otherwise: Expr) -> Expr:
    """Each value in its own periods."""
    runs: list[tuple[range, Expr]] = []
    for times, value in values:
        joins = runs and runs[-1][1] == value and runs[-1][0].stop == times.start
        runs.append((range(runs.pop()[0].start, times.stop) if joins else times, value))
    return first_of([(within(times), value) for times, value in runs], otherwise)
