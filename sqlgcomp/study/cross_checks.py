"""Checks that span sections of a study."""

from collections import Counter
from collections.abc import Iterator

from sqlgcomp.errors import listed, suggestion
from sqlgcomp.study.method_checks import method_checks
from sqlgcomp.study.sections import NATURAL, OBSERVED, Sections


def cross_checks(study: Sections) -> Iterator[str]:
    yield from _grids(study)
    study = study.with_grids()
    yield from _names(study)
    yield from _imputation(study)
    yield from _layout(study)
    yield from _interventions(study)
    yield from _outcome(study)
    main, *others = study.estimator.methods
    order, declared = study.estimator.order, sorted(map(str.casefold, study.variables))
    if order is not None and sorted(map(str.casefold, order)) != declared:
        yield f"`estimator.order` must name each variable once: {listed(study.variables, 99)}."
        return
    yield from (said := list(method_checks(study.under(main))))
    for other in others:
        problems = (x for x in method_checks(study.under(other)) if x not in said)
        yield from (f"To compare with `{other}`: {problem}" for problem in problems)
    if others and not study.interventions:
        yield "`estimator.compare` compares effects, so it needs an intervention. Add one."


def _grids(study: Sections) -> Iterator[str]:
    # The record of a run has both the grids and their members, and is a study too.
    taken = dict(study.interventions)
    for grid, members in ((x, y.interventions(x)) for x, y in study.grids.items()):
        if clashes := [x for x, rules in members.items() if taken.setdefault(x, rules) != rules]:
            yield f"[grids.{grid}] makes {listed(clashes)}, which is taken. Rename one of them."


def _imputation(study: Sections) -> Iterator[str]:
    inference = study.inference
    if study.data.imputation and inference.method != "none":
        for key in ["bands"] * inference.bands + ["interval"] * (
            inference.interval == "percentile"
        ):
            yield (
                "Imputed copies are pooled by Rubin's rules, which give neither bands nor "
                f"percentile intervals. Remove `inference.{key}`."
            )


def _fixed_columns(study: Sections) -> list[str]:
    """The columns of the id, the period and the events."""
    data, events = study.data, [study.outcome, study.competing, study.censoring]
    names = [data.id, data.time if data.names_the_period else None]
    return list(filter(None, [*names, *(event.column for event in events if event)]))


def _names(study: Sections) -> Iterator[str]:
    roles = [*_fixed_columns(study), *study.variables]
    groups = {"columns": roles, "[derive]": list(study.derive), "[terms]": list(study.terms)}
    made = [*study.records, *(event.column for event in study.dated_events)]
    made += {name.casefold() for name in study.derive}
    groups |= {"[records], [derive] and dated events": made, "[missing]": list(study.missing)}
    groups |= {f"[interventions.{k}]": list(rules) for k, rules in study.interventions.items()}
    for place, names in groups.items():
        for name, count in Counter(name.casefold() for name in names).items():
            if count > 1:
                yield f"`{name}` is named twice among the study's {place}. Give it one role."


def _layout(study: Sections) -> Iterator[str]:
    data = study.data
    if study.records and not (data.id or data.person):
        yield "[records] are matched to people by their ids. Set `data.id`."
    if study.records and not data.is_expanded:
        yield (
            "[records] need the date on which each person enters: "
            '`layout = "persons"` or `"intervals"`, with `entry` and `exit`.'
        )
    elif not data.is_expanded and study.dated_events:
        yield 'An event\'s `date` needs `layout = "persons"` or `"intervals"`.'
    if data.layout == "intervals" and study.outcome.type == "multistate":
        yield "A multistate outcome needs a state in each period. Use the long layout."
    for name, variable in study.variables.items():
        if variable.observed and name.casefold() in map(str.casefold, study.records):
            yield f"`{name}` has both `observed` and [records.{name}]. Keep one."
    survival = study.outcome if study.outcome.type == "survival" else None
    for event in filter(None, [survival, study.competing]):
        if not event.date and event.column.casefold() in map(str.casefold, study.records):
            yield (
                f"[records.{event.column}] cannot be an event's `column`. Give it "
                f'`summary = "first_date"`, and write date = "{event.column}" for the event.'
            )
    for name in study.missing:
        if name.casefold() in map(str.casefold, _fixed_columns(study)):
            yield (
                f"[missing] cannot apply to `{name}`: it is not for the id, the period or an "
                "event. A missing outcome already means censoring."
            )


def _interventions(study: Sections) -> Iterator[str]:
    for name, rules in study.interventions.items():
        if name in (NATURAL, OBSERVED):
            yield f"The intervention `{name}` is always there. Give yours another name."
        if not rules:
            yield f"[interventions.{name}] sets no column. Add a rule, such as A = 1."
    known = [NATURAL, *study.interventions]
    for name in study.estimator.references:
        if name not in known:
            hint = suggestion(name, known)
            yield f"`estimator.reference` names no intervention: `{name}`. {hint}"


def _outcome(study: Sections) -> Iterator[str]:
    outcome, estimator = study.outcome, study.estimator
    if outcome.type != "survival" and study.competing_risk:
        yield (
            f"A {outcome.type} outcome takes no competing event. Set `competing.eliminate = true`, "
            "or make the event a terminal state of a multistate outcome."
        )
    if outcome.at_the_end and estimator.time_in_state:
        yield "`estimator.time_in_state` needs a survival or multistate outcome."
    if estimator.hazard_ratio is not False and outcome.type != "survival" and not outcome.terminal:
        yield "`estimator.hazard_ratio` needs a survival outcome, or a terminal state."
    if study.sampling and outcome.type == "continuous":
        yield "[sampling] keeps the cases, and a continuous outcome has none. Remove [sampling]."
