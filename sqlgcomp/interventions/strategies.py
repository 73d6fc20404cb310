"""Rules as changes to observed rows, for the estimators that predict and do not simulate."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import FOLLOWED
from sqlgcomp.errors import DataError, StudyError, counted
from sqlgcomp.interventions.rules import BoundRule, Intervention
from sqlgcomp.language import history
from sqlgcomp.language.factors import Factor, Level
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, ONE, TIME, TRUE, ZERO, Expr, any_of, choose, is_random
from sqlgcomp.models.quantities import Change, Quantity, known
from sqlgcomp.models.regressions import Regression, within
from sqlgcomp.study.schema import NATURAL

MOST_LOTTERIES = 6
_BELOW, _ABOVE = ("({0} < {1})", "({0} <= {1})"), ("({0} > {1})", "({0} >= {1})")


@dataclass(frozen=True)
class Choice:
    """One way that an intervention's lotteries can fall."""

    chance: Expr
    change: Change


@dataclass(frozen=True)
class Strategy:
    intervention: Intervention
    choices: tuple[Choice, ...]
    current: frozenset[Expr]
    """The columns that it sets in the current period alone."""

    @classmethod
    def of(cls, intervention: Intervention) -> "Strategy":
        """A rule that depends on no natural value sets its column's whole history. Any other sets
        the current period, and the regressions of earlier periods do the rest."""
        whole: dict[Expr, Expr] = {}
        current: dict[Expr, Expr] = {}
        for index, rule in enumerate(intervention.rules):
            if _sets_history(rule, intervention.rules[:index], intervention.rules[index:], whole):
                value = rule.tree.substitute(whole)
                value = history.baseline(value) if rule.once and value.columns else value
                whole[rule.column] = choose(FOLLOWED, value, rule.column)
            else:
                value = history.with_current(rule.tree, current)
                applies = TIME.equals(1) if rule.once else TRUE
                current[rule.column] = choose(applies, value, rule.column)

        def choice(chance: Expr, fallen: dict[Expr, Expr]) -> Choice:
            values = {column: value.substitute(fallen) for column, value in current.items()}

            def change(tree: Expr) -> Expr:
                return history.with_current(tree, values).substitute(whole)

            return Choice(chance.substitute(whole), cache(change))

        trees = list(current.values())
        if _remembers_chance([rule.tree for rule in intervention.rules]) or not are_lotteries(
            trees
        ):
            raise StudyError(
                f"[interventions.{intervention.name}] uses random() in a way that only simulation "
                f"can follow. Without it, a rule may make up to {MOST_LOTTERIES} comparisons such "
                'as `random() < 0.1`, outside any history function. Use `method = "nice"`.'
            )
        outcomes = lottery_outcomes(trees)
        return cls(
            intervention, tuple(choice(*outcome) for outcome in outcomes), frozenset(current)
        )

    def expect(self, quantity: Quantity) -> Quantity:
        """The quantity under the rules, averaged over their choices."""
        parts = [known(choice.chance) * quantity.map(choice.change) for choice in self.choices]
        return reduce(Quantity.__add__, parts)

    def changes(self, column: Expr) -> Expr:
        """The chance that a row's value is not its natural one."""
        return reduce(
            Expr.__add__,
            [c.chance * call("is distinct from", c.change(column), column) for c in self.choices],
        )


def _sets_history(
    rule: BoundRule,
    earlier: Sequence[BoundRule],
    rest: Sequence[BoundRule],
    whole: dict[Expr, Expr],
) -> bool:
    unsettled = {other.column for other in (*earlier, *rest)} - whole.keys()
    read_earlier = any(rule.column in history.read_now(other.tree, True) for other in earlier)
    return not (is_random(rule.tree) or read_earlier or unsettled.intersection(rule.tree.columns))


def are_lotteries(trees: Sequence[Expr]) -> bool:
    """Whether random() is only in a few comparisons, whose outcomes can be listed."""
    settled = dict.fromkeys(_tests(trees), TRUE)
    left = any(is_random(tree.substitute(settled)) for tree in trees)
    return not (left or _remembers_chance(trees) or len(settled) > MOST_LOTTERIES)


def _remembers_chance(trees: Sequence[Expr]) -> bool:
    return any(history.is_history(x) and is_random(x) for tree in trees for x in tree.walk())


def _tests(trees: Sequence[Expr]) -> dict[Expr, tuple[Expr, Expr, bool]]:
    return {node: lottery for tree in trees for node in tree.walk() if (lottery := _lottery(node))}


def lottery_outcomes(trees: Sequence[Expr]) -> Iterator[tuple[Expr, dict[Expr, Expr]]]:
    """Each way that the comparisons of random() can come out, with its chance."""
    tests = _tests(trees)
    lotteries = list(dict.fromkeys((draw, bound) for draw, bound, _ in tests.values()))
    for falls in product((True, False), repeat=len(lotteries)):
        below = dict(zip(lotteries, falls, strict=True))
        chance = ONE
        for draw in dict.fromkeys(draw for draw, _ in lotteries):
            highs = [bound for (d, bound), under in below.items() if d == draw and under]
            lows = [bound for (d, bound), under in below.items() if d == draw and not under]
            width = call("least", 1, *highs) - call("greatest", 0, *lows)
            unknown = any_of([bound.is_missing for bound in (*highs, *lows)])
            chance *= choose(~unknown, call("greatest", width, ZERO))
        fallen = {node: below[draw, bound] == side for node, (draw, bound, side) in tests.items()}
        yield chance, {node: TRUE if holds else FALSE for node, holds in fallen.items()}


def _lottery(node: Expr) -> tuple[Expr, Expr, bool] | None:
    """For `random() < p` and the like: the draw, p, and whether the test is for falling below."""
    if node.op != "sql" or node.value not in (*_BELOW, *_ABOVE):
        return None
    left, right = node.args
    for draw, bound, below in ((left, right, _BELOW), (right, left, _ABOVE)):
        if draw.op == "random" and not is_random(bound):
            return draw, bound, node.value in below
    return None


def check_predictions(
    cohort: Cohort, strategies: Sequence[Strategy], regressions: Sequence[Regression], rows: Expr
) -> None:
    """Refuse a rule that leads where a fit cannot predict, and warn where the data do."""
    _require_rows(cohort, strategies, [x for x in regressions if x.model.when != TRUE], rows)
    unseen: dict[tuple[str, Factor, Expr, tuple[Level, ...] | None], list[range]] = {}
    for regression in regressions:
        model, levels = regression.model, dict(regression.design.levels)
        for factor in model.written[regression.times[0]].factors:
            key = (model.name, factor, model.when, levels.get(factor))
            unseen.setdefault(key, []).append(regression.times)
    faults: dict[tuple[str, str, str], Expr] = {}
    for strategy in strategies:
        name = strategy.intervention.name
        for choice in strategy.choices:
            values = [choice.change(rule.column) for rule in strategy.intervention.rules]
            undefined = any_of([tree.is_undefined for tree in (choice.chance, *values)])
            _note(faults, (name, "", ""), undefined if values else FALSE)
            for (model_name, factor, when, levels_seen), spans in unseen.items():
                value = choice.change(factor.value)
                if value == factor.value and (values or levels_seen is None):
                    continue
                novel = value.is_undefined if levels_seen is None else ~value.among(levels_seen)
                caused = call("is distinct from", value, factor.value) if values else TRUE
                used = any_of(list(map(within, dict.fromkeys(spans)))) & choice.change(when)
                possible = choice.chance > 0 if len(strategy.choices) > 1 else TRUE
                _note(faults, (name, model_name, factor.text), used & possible & caused & novel)
    found = cohort.table.find({key: rows & fault for key, fault in faults.items()})
    for (name, model_name, term), (count, period) in found.items():
        place = f"in {counted(count, 'row')}, first in period {period}"
        if not term:
            raise DataError(
                f"A rule of [interventions.{name}] is undefined {place}: a value that it reads is "
                "missing. Fill that in, or use coalesce()."
            )
        if name != NATURAL:
            raise DataError(
                f"Under [interventions.{name}], `{term}` is undefined, or takes a level that the "
                f"model for `{model_name}` was not fitted on, {place}. Keep the rule to values "
                "that occur, or change the term."
            )
        cohort.database.monitor.warn(
            f"`{term}` takes a level that the model for `{model_name}` was not fitted on {place}. "
            "Those rows are predicted at the reference level. Group the rare levels."
        )


def _require_rows(
    cohort: Cohort, strategies: Sequence[Strategy], restricted: Sequence[Regression], rows: Expr
) -> None:
    """A fit may be without rows only if its `when` never holds, under the rules too."""
    filled = cohort.table.find({regression: regression.rows for regression in restricted})
    needed = {
        (regression.model.name, strategy.intervention.name, regression.time): rows
        & within(regression.times)
        & any_of([(c.chance > 0) & c.change(regression.model.when) for c in strategy.choices])
        for regression in restricted
        if regression not in filled
        for strategy in strategies
    }
    for (model, name, _), (count, period) in cohort.table.find(needed).items():
        raise DataError(
            f"Under `{name}`, the `when` of the model for `{model}` holds in "
            f"{counted(count, 'row')}, first in period {period}, where nobody is left to fit it. "
            "Widen `when`, set `by_period = false`, or lower `estimator.horizon`."
        )


def _note(faults: dict[tuple[str, str, str], Expr], key: tuple[str, str, str], fault: Expr) -> None:
    if fault != FALSE:
        faults[key] = faults.get(key, FALSE) | fault
