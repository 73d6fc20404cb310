"""Warnings about dominant weights, placeholders such as 999, and columns that a model misreads."""

from collections.abc import Iterator, Sequence

from sqlgcomp.cohort.cohort import WEIGHT, Cohort
from sqlgcomp.cohort.placeholders import find_placeholders
from sqlgcomp.cohort.risk_sets import IN_FOLLOW_UP
from sqlgcomp.errors import counted, listed, shown
from sqlgcomp.language import history
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.compound import choose
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import PERIOD, TIME, Expr, Kind, is_selection, sql
from sqlgcomp.models.binding import Model

# An effective sample size below this share of the people gets a warning.
_SMALLEST_SHARE = 0.1


def extreme_value_warnings(cohort: Cohort, models: Sequence[Model]) -> Iterator[str]:
    yield from _of_weights(cohort)
    yield from _of_placeholders(cohort, models)
    yield from _of_terms(cohort, models)


def _of_weights(cohort: Cohort) -> Iterator[str]:
    if not cohort.study.data.weight:
        return
    weight = choose(TIME.equals(1), WEIGHT)
    sums = {"sum": sql("sum({0})", weight), "squares": sql("sum({0})", weight * weight)}
    found = cohort.table.summarise(sums | {"most": sql("max({0})", weight)})
    effective = found["sum"] ** 2 / found["squares"]
    if effective < _SMALLEST_SHARE * cohort.size:
        yield (
            f"A few weights in `{cohort.study.data.weight}` dominate: the effective size is "
            f"{effective:,.0f} of {cohort.members(cohort.size)}, and the largest is "
            f"{found['most'] / found['sum']:.0%} of the total. Check them, or cap them in "
            "`data.weight`, as with least()."
        )


def _of_placeholders(cohort: Cohort, models: Sequence[Model]) -> Iterator[str]:
    values: dict[Expr, str] = {}
    for model in models:
        numbers = [(x.text, x.value) for x in model.factors if not x.has_levels]
        if _has_numeric_response(cohort, model):
            numbers.append((model.name, cohort.scope.column(model.name)))
        for text, tree in numbers:
            for read in _inputs(tree):
                values.setdefault(choose(model.when, read), cohort.scope.label(read) or text)
    found = find_placeholders(cohort.table, values, IN_FOLLOW_UP)
    worst = {
        values[tree]: (tree, placeholder.value)
        for tree, placeholder in found.items()
        if not any(map(placeholder.is_set_apart_by, _bounds(models, tree)))
    }
    counts = cohort.table.find({x: IN_FOLLOW_UP & x.equals(value) for x, value in worst.values()})
    for name, (tree, value) in worst.items():
        yield (
            f"`{name}` holds {shown(value)}, far from all its other values, in "
            f"{counted(counts[tree][0], 'row')}. If that is a placeholder for unknown, make it "
            f'missing in the data, or use "nullif({name}, VALUE)" in its place.'
        )


def _bounds(models: Sequence[Model], value: Expr) -> Iterator[float]:
    """What the models compare a value with. I(age = 999) gives its placeholder a term."""
    for model in models:
        cuts = (x for x in model.factors if x.value == value and x.basis == "cut")
        yield from (point for cut in cuts for point in cut.points)
        for node in (node for tree in model.trees for node in tree.walk()):
            if node.kind is Kind.CONDITION and set(node.columns) & set(value.columns):
                yield from (x.value for x in node.args if isinstance(x.value, float))


def _has_numeric_response(cohort: Cohort, model: Model) -> bool:
    if model.place == "outcome":
        return cohort.study.outcome.type == "continuous"
    return getattr(model.section, "family", "binary") not in ("binary", "absorbing", "categorical")


def _inputs(tree: Expr) -> Iterator[Expr]:
    """The columns under arithmetic and tests, and any choice, which may mend a placeholder."""
    if tree.kind not in (Kind.NUMBER, Kind.CONDITION) or tree in (PERIOD, TIME) or not tree.columns:
        return
    if tree.op == "column" or is_selection(tree):
        # Querying a history function would store it, and its columns are checked anyway.
        if tree.kind is Kind.NUMBER and not history.has_history(tree):
            yield tree
        return
    for arg in tree.args:
        yield from _inputs(arg)


def _of_terms(cohort: Cohort, models: Sequence[Model]) -> Iterator[str]:
    data, scope = cohort.study.data, cohort.scope
    factors = {x for model in models for x in model.factors}
    bare = (x for x in sorted(factors, key=lambda x: x.text) if x.basis == "plain")
    coded = [x.text for x in bare if scope.meaning(parse(x.text)).categorical]
    if coded:
        yield (
            f"A categorical of numbers is fitted as a number in {listed(dict.fromkeys(coded))}. "
            f"Write C({coded[0]}) for its categories, or I({coded[0]}) to confirm the number."
        )
    is_ending = find_name("time", filter(None, [data.follow_up, data.exit]))
    own = scope.columns.get(find_name("time", scope.columns) or "", PERIOD)
    if is_ending and own != PERIOD and any(own in factor.value.columns for factor in factors):
        yield (
            "A model reads `time`, which is when each person's follow-up ends, and not the period. "
            'For the period, name it with `time = "t"` under [data], and write `t`.'
        )
