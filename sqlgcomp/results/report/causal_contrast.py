"""Which effect a study estimates: intention-to-treat or per-protocol, and total or direct."""

import operator
from collections.abc import Callable, Iterator

from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr
from sqlgcomp.results.report import design
from sqlgcomp.results.report.draft import joined
from sqlgcomp.results.summary import Keys, competing_column, methods_of

_COMPARISONS: dict[str, Callable[..., bool]] = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "in": lambda value, *others: value in others,
    "between": lambda value, low, high: low <= value <= high,
}
_AT_TIME_ZERO = (
    "the observational analogue of the intention-to-treat effect: that of the strategy at time "
    "zero, with later treatment left as it came"
)
_SUSTAINED = (
    "the observational analogue of the per-protocol effect: that of following the strategy, as it "
    "is written, throughout follow-up"
)


def causal_contrast(run: Keys) -> Iterator[str]:
    study = run["study"]
    if design.has_contrasts(run):
        yield from _adherence(run)
        against = joined([design.named_intervention(study, x) for x in design.references(study)])
        yield f"Each strategy is compared with {against}."
        yield from _competing_events(study)
    else:
        yield "None: the study has a single strategy."
    yield f"The population is {design.population(study)}."


def _adherence(run: Keys) -> Iterator[str]:
    study = run["study"]
    if run["cohort"]["periods"] == 1:
        yield "With one period, the intention-to-treat and per-protocol effects coincide."
        return
    once = [name for name in study["interventions"] if is_at_time_zero(run, name)]
    if len(once) in (0, len(study["interventions"])):
        yield f"Each contrast is {_AT_TIME_ZERO if once else _SUSTAINED}."
    else:
        names = joined([design.named_intervention(study, name) for name in once])
        yield f"For {names}, the contrast is {_AT_TIME_ZERO}. For the rest it is {_SUSTAINED}."
    if "baseline" in methods_of(study)[1:] and len(once) < len(study["interventions"]):
        yield "The compared method `baseline` applies each rule at time zero alone."


def _competing_events(study: Keys) -> Iterator[str]:
    if not study["competing"]:
        return
    event = design.named(study, study["competing"]["column"])
    if competing_column(study):
        yield f"It is a total effect: the competing event {event} is left to occur."
    else:
        yield f"It is a controlled direct effect, with the competing event {event} eliminated."


def is_at_time_zero(run: Keys, intervention: str) -> bool:
    """Whether the intervention leaves every period after the first alone."""
    study = run["study"]
    if study["estimator"]["method"] == "baseline" or intervention in run.get("set_once", ()):
        return True
    data = study["data"]
    first = 0 if study.get("trials") else run.get("flow", {}).get("start", data["start"] or 0)
    # The period column that a layout makes is `period`, if the data have a `time` already.
    is_made = data["layout"] != "long" and data["time"] == "time"
    names = ["time", "period"] if is_made else [data["time"].casefold()]
    later = [dict.fromkeys(names, first + x) for x in range(1, run["cohort"]["periods"])]
    rules = study["interventions"][intervention].items()
    return all(_is_idle(rule, later) or _keeps_later_values(name, rule) for name, rule in rules)


def _keeps_later_values(column: str, rule: Keys) -> bool:
    """Whether the rule is a list such as [1, "A", "A"]."""
    later = rule["set"][1:] if isinstance(rule["set"], list) else [None]
    is_own = all(str(value).strip().casefold() == column.casefold() for value in later)
    return is_own and rule["otherwise"] is None


def _is_idle(rule: Keys, periods: list[dict[str, int]]) -> bool:
    """Whether the rule sets nothing in any of these periods, whatever the data hold."""
    when, unless = (rule[key] and parse(rule[key]) for key in ("when", "unless"))
    stops_with_when = when and rule["otherwise"] is None and rule["grace"] is None
    return all(
        (stops_with_when and _truth(when, x) is False) or (unless and _truth(unless, x))
        for x in periods
    )


def _truth(condition: Expr, known: dict[str, int]) -> bool | None:
    """A condition's value where only the period is known, or None if that does not settle it."""
    if condition.op != "call":
        return None
    if condition.value in _COMPARISONS:
        values = [
            known.get(x.value.casefold()) if x.op == "name" else x.value for x in condition.args
        ]
        is_known = all(isinstance(x, int | float) for x in values)
        return _COMPARISONS[condition.value](*values) if is_known else None
    parts = [_truth(part, known) for part in condition.args]
    if condition.value == "not":
        return None if parts[0] is None else not parts[0]
    if condition.value in ("and", "or"):
        decisive = condition.value == "or"
        return decisive if decisive in parts else None if None in parts else not decisive
    return None
