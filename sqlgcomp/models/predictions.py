"""Predictions under an intervention, and whether the fits can make them."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import DataError, counted
from sqlgcomp.interventions.strategies import Strategy
from sqlgcomp.language.compound import any_of
from sqlgcomp.language.factors import Factor, Level
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, TRUE, Expr
from sqlgcomp.models.quantities import Quantity, known
from sqlgcomp.models.regressions import Regression, within
from sqlgcomp.study.sections import NATURAL


def under(strategy: Strategy, quantity: Quantity) -> Quantity:
    """The quantity with the treatments set by the strategy, averaged over its choices."""
    parts = [known(choice.chance) * quantity.map(choice.apply) for choice in strategy.choices]
    return reduce(Quantity.__add__, parts)


def check_predictions(
    cohort: Cohort, strategies: Sequence[Strategy], regressions: Sequence[Regression], rows: Expr
) -> None:
    """Refuse a rule that leads where a fit cannot predict, and warn where the data do."""
    _require_rows(cohort, strategies, [x for x in regressions if x.model.when != TRUE], rows)
    unseen: dict[tuple[str, Factor, Expr, tuple[Level, ...] | None], list[range]] = {}
    for regression in regressions:
        for factor, levels in regression.factors.items():
            key = (regression.model.name, factor, regression.model.when, levels)
            unseen.setdefault(key, []).append(regression.times)
    faults: dict[tuple[str, str, str], Expr] = defaultdict(lambda: FALSE)
    for strategy in strategies:
        name = strategy.name
        for choice in strategy.choices:
            values = [choice.apply(rule.column) for rule in strategy.intervention.rules]
            undefined = any_of([tree.is_undefined for tree in (choice.chance, *values)])
            faults[name, "", ""] |= undefined if values else FALSE
            for (model_name, factor, when, levels_seen), spans in unseen.items():
                value = choice.apply(factor.value)
                if value == factor.value and (values or levels_seen is None):
                    continue
                novel = value.is_undefined if levels_seen is None else ~value.among(levels_seen)
                caused = call("is distinct from", value, factor.value) if values else TRUE
                used = any_of(list(map(within, dict.fromkeys(spans)))) & choice.apply(when)
                possible = choice.chance > 0 if len(strategy.choices) > 1 else TRUE
                faults[name, model_name, factor.text] |= used & possible & caused & novel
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
        cohort.monitor.warn(
            f"`{term}` takes a level that the model for `{model_name}` was not fitted on {place}. "
            "Those rows are predicted at the reference level. Group the rare levels."
        )


def _require_rows(
    cohort: Cohort, strategies: Sequence[Strategy], restricted: Sequence[Regression], rows: Expr
) -> None:
    """A fit may be without rows only if its `when` never holds, under the rules too."""
    filled = cohort.table.find({regression: regression.rows for regression in restricted})
    needed = {
        (regression.model.name, strategy.name, regression.time): rows
        & within(regression.times)
        & strategy.can_meet(regression.model.when)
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
