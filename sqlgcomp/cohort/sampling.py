"""Case-control sampling of each period's risk set (Yin et al. 2026).

In a period with m cases and n controls, draw k = ⌈ratio · m⌉ of the controls, and weight each row:

    w = 1            for a case, or a censored row
    w = d · n / k    for a control that was drawn d times

So the weighted sample stands for the whole risk set. A case has the outcome or a competing event,
and a control is any other uncensored row. If k = 0 or k ≥ n, the period is kept whole.

A few controls at large weights are overfitted, which overstates risks. So a fit with p coefficients
must get `min_controls` · p of the N controls in its rows. Where the ratio gives it fewer, each of
its periods draws at least the share `min_controls` · p / N.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.risk_sets import CENSORED, COMPETES, IN_FOLLOW_UP
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.errors import StudyError, counted
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.layers import Layers
from sqlgcomp.language.random import Key
from sqlgcomp.language.tree import ONE, PERSON, TIME, Expr, Sql, column, integer, literal, number
from sqlgcomp.study import Sampling

_MARGIN = 4
"""In standard deviations: the extra controls of a fit that gets only some of those drawn."""


@dataclass(frozen=True)
class SampledFit:
    """A fit that the sample must be large enough for."""

    coefficients: int
    times: range
    rows: Expr
    """Which rows of those periods it is fitted on."""
    share: float = 1
    """Under cross-fitting, the share of those rows that are outside a fold."""


class _Quota(NamedTuple):
    controls: int
    drawn: int


def draw_sample(cohort: Cohort, sampling: Sampling, fits: Iterable[SampledFit]) -> Sql:
    """Store the sample, as the rows of sql/cohort/case_control_sample.sql."""
    database, table, ratio = cohort.database, cohort.table, _controls_per_case(cohort, sampling)
    planned = list(fits) if sampling.min_controls else []
    (case,) = table.over_columns([cohort.has_outcome | COMPETES])
    query = step("cohort/case_control_quotas", periods=table.relation, case=case, ratio=ratio)
    quotas = database.create("quotas", query)
    by_ratio = _read_quotas(cohort, quotas)
    if raised := _raised(cohort, by_ratio, planned, sampling.min_controls):
        cohort.monitor.warn(_raising(cohort, by_ratio, raised, sampling.min_controls))
        least = first_of([(TIME.equals(x), integer(k)) for x, k in raised.items()], integer(0))
        quotas = step("cohort/raised_quotas", quotas=quotas, least=least).relation
    seed = cohort.study.estimator.seed
    query = sample_query(table.relation, quotas, case, seed, sampling.replace)
    cohort.samples.append(table.store("sample", query, table.size // 32))
    return cohort.samples[-1]


def add_sampling_weights(cohort: Cohort) -> Expr:
    """A column with each row's weight in the sample, for a fit that reads the other rows too."""
    if not cohort.sample:
        return ONE
    cohort.table.apply("cohort/with_sampling_weights", sample=cohort.sample)
    return column("weight_in_sample")


def sample_query(periods: Sql, quotas: Sql, case: Expr, seed: int | Expr, replace: bool) -> Step:
    """The sample's query. With replacement each draw gets a random number, else each person."""
    layers = Layers("random_")
    key = Key.of(layers, seed, "controls", column("draw") if replace else PERSON, TIME)
    uniform = key.uniform("control")
    rows = step("cohort/control_draws", quotas=quotas).relation if replace else periods
    controls = step(
        "cohort/controls_with_replacement" if replace else "cohort/controls_without_replacement",
        randomised=layers.over(rows),
        uniform=uniform,
        periods=periods,
        quotas=quotas,
        case=case,
    )
    return step(
        "cohort/case_control_sample", periods=periods, quotas=quotas, case=case, controls=controls
    )


def _controls_per_case(cohort: Cohort, sampling: Sampling) -> Expr:
    ratios = sampling.controls_per_case
    if not isinstance(ratios, tuple):
        return literal(ratios)
    if len(ratios) < cohort.horizon:
        raise StudyError(
            f"`sampling.controls_per_case` lists {counted(len(ratios), 'ratio')} for "
            f"{counted(cohort.horizon, 'period')}. Give one number, or one for each period."
        )
    return first_of([(TIME.equals(time), ratio) for time, ratio in enumerate(ratios, 1)])


def _read_quotas(cohort: Cohort, quotas: Sql) -> dict[int, _Quota]:
    rows = cohort.database.rows(select(quotas, Sql("time, controls, wanted, whole")))
    return {time: _Quota(n, n if whole else wanted) for time, n, wanted, whole in rows}


def _raised(
    cohort: Cohort, quotas: Mapping[int, _Quota], fits: Sequence[SampledFit], min_controls: int
) -> dict[int, int]:
    """By time, where the ratio leaves some fit short: how many controls to draw instead."""
    if not fits:
        return {}
    among, least = _controls_among(cohort, (x.rows for x in fits)), dict[int, int]()
    for fit in fits:
        own = {x: n * fit.share for x in fit.times if (n := among[fit.rows].get(x))}
        if not own:
            continue
        available, needed = sum(own.values()), float(min_controls * fit.coefficients)
        others = 1 - available / sum(quotas[x].controls for x in own)
        needed += _MARGIN * math.sqrt(needed * others)
        if sum(n * quotas[x].drawn / quotas[x].controls for x, n in own.items()) >= needed:
            continue
        for time in own:
            controls, drawn = quotas[time]
            wanted = min(math.ceil(needed * controls / available), controls)
            if wanted > least.get(time, drawn):
                least[time] = wanted
    return dict(sorted(least.items()))


def _controls_among(cohort: Cohort, conditions: Iterable[Expr]) -> dict[Expr, dict[int, int]]:
    """By condition and time: how many controls meet it."""
    listed = list(dict.fromkeys(conditions))
    controls = IN_FOLLOW_UP & ~(cohort.has_outcome | COMPETES | CENSORED)
    rows = cohort.totals([TIME], [number(x.is_true) for x in listed], controls)
    return {x: {row[0]: int(row[i]) for row in rows} for i, x in enumerate(listed, 1)}


def _raising(
    cohort: Cohort, quotas: Mapping[int, _Quota], raised: Mapping[int, int], min_controls: int
) -> str:
    available = sum(quotas[time].controls for time in raised)
    before = sum(quotas[time].drawn for time in raised)
    return (
        f"`sampling.min_controls` raised the ratio in {cohort.table.named_periods(raised)}, to "
        f"give each fit {counted(min_controls, 'control')} for each coefficient: the sample "
        f"draws {sum(raised.values()):,} of the {available:,} controls there, and not {before:,}."
    )
