"""Sentences on a study's design, which the protocol table and the methods share.

An earlier release's record lacks the keys of trials, target, imputation and records' washout.
"""

from collections.abc import Iterator, Mapping

from sqlgcomp.errors import counted
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.report.draft import code, joined
from sqlgcomp.results.report.rules import labelled, written
from sqlgcomp.results.summary import Keys
from sqlgcomp.study.criteria import by_name

LACKS_NATURAL = "lacks_natural"
"""The report adds this key to the record. A target without the treatment has no natural course."""
TRIAL_NUMBERS = "trial_numbers"
"""It adds this one too: the periods in which the trials began."""


def named(study: Keys, name: str) -> str:
    """A column or an expression as code, after its label if it has one."""
    return labelled(name, Labels(study).name(name))


def named_intervention(study: Keys, name: str) -> str:
    return labelled(name, Labels(study).intervention(name))


def criteria(conditions: Mapping[str, str]) -> list[str]:
    return [labelled(condition, name) for name, condition in conditions.items()]


def groupings(study: Keys) -> list[str]:
    by = study["estimator"]["by"]
    return list(dict.fromkeys(filter(None, by if isinstance(by, list) else [by])))


def references(study: Keys) -> list[str]:
    reference = study["estimator"]["reference"]
    return list(dict.fromkeys(reference if isinstance(reference, list) else [reference]))


def has_contrasts(run: Keys) -> bool:
    return len(run["study"]["interventions"]) > run.get(LACKS_NATURAL, False)


def horizon(run: Keys) -> str:
    """The longest follow-up: "3 periods", or "90 days (3 periods of 30 days)"."""
    periods, length = run["cohort"]["periods"], run["study"]["data"]["period"]
    span = counted(periods, "period")
    if isinstance(length, str):
        return f"{Labels(run['study']).elapsed(periods)} ({span} of {length})"
    return span if length is None else f"{span} of {written(length)} (in the data's unit of time)"


def period(study: Keys) -> str:
    length = study["data"]["period"]
    return f"period of {length}" if isinstance(length, str) else "period"


def outcome(study: Keys) -> str:
    """What is estimated of the outcome."""
    keys = study["outcome"]
    what = {
        "survival": "the cumulative risk of {}",
        "binary": "the probability of {} in the last period",
        "continuous": "the mean of {} in the last period",
        "multistate": "the share of people in each state of {}",
    }[keys["type"]].format(named(study, keys["column"]))
    terminal = ", ".join(code(written(state)) for state in keys["terminal"])
    return f"{what} (terminal: {terminal})" if terminal else what


def repeated_entries(study: Keys) -> Iterator[str]:
    if person := study["data"]["person"]:
        yield f"Someone who entered more than once (by {code(person)}) counted each time."


def trials(run: Keys) -> Iterator[str]:
    study = run["study"]
    if not (keys := study.get("trials")):
        return
    first, last = min(run[TRIAL_NUMBERS]), max(run[TRIAL_NUMBERS])
    met = joined(criteria(by_name(keys["eligible"])))
    enrolled = "everyone who was then still followed" + (met and f" and met its criteria: {met}")
    if first == last:
        yield f"One trial began, in period {first}. It enrolled {enrolled}."
        return
    every = f"each {period(study)}"
    if keys["every"] > 1:
        every = f"one {period(study)} in every {keys['every']:,}"
    yield (
        f"A nested trial began in {every} from period {first} up to period {last}. It enrolled "
        f"{enrolled}. A person could enter several."
    )


def records(study: Keys) -> Iterator[str]:
    """Washouts, and code lists with their descendants."""
    for name, keys in study["records"].items():
        if (washout := keys.get("washout")) is not None:
            after = f" on or after {code(keys['after'])}" if keys["after"] else ""
            unit = "" if isinstance(washout, str) else " (in the data's unit of time)"
            yield (
                f"The date {named(study, name)} was that of the first record{after} with no such "
                f"record in a washout of {written(washout)}{unit} before it."
            )
    expanded = [x for x, keys in study["records"].items() if (keys["codes"] or {}).get("ancestors")]
    if expanded:
        names = joined([named(study, name) for name in expanded])
        yield f"The codes listed for {names} were matched together with their descendants."


def gaps_and_missing_values(study: Keys) -> Iterator[str]:
    if (gap := study["data"]["max_gap"]) is not None:
        yield (
            f"Values were carried over gaps of up to {counted(gap, 'period')}, and a longer gap "
            "censored."
            if gap
            else "A skipped period ended follow-up."
        )
    for name, way in study["missing"].items():
        if isinstance(way, str):
            done = "took its last value" if way == "carry" else "ended follow-up"
        else:
            done = f"took its last value for up to {counted(way['carry'], 'period')}, then censored"
        yield f"A missing {named(study, name)} {done}."


def population(study: Keys) -> str:
    """Whom the estimates are means over."""
    units = "person-trials" if study.get("trials") else "people"
    target, weights = study.get("target"), [study["data"]["weight"]]
    whom = f"all the eligible {units}"
    if target:
        met = f" that met {code(target['where'])}" if target["where"] else ""
        if target["source"]:
            whom, weights = f"{'those of ' * bool(met)}an external target population{met}", []
        elif met:
            whom = f"the eligible {units}{met} at time zero"
        weights.append(target["weight"])
    by = joined([code(weight) for weight in weights if weight])
    return f"{whom}, weighted by {by}" if by else whom


def subgroups(study: Keys) -> Iterator[str]:
    if not (names := [named(study, name) for name in groupings(study)]):
        return
    fits = (
        "models of its own" if study["estimator"].get("fit_by_group") else "the same fitted models"
    )
    yield (
        f"Estimates were made within each level of {joined(names)}{', in turn' * bool(names[1:])}. "
        f"Each subgroup had {fits}."
    )


def imputation(run: Keys) -> Iterator[str]:
    if copies := run.get("imputations", {}).get("copies"):
        yield (
            f"We analysed each of {counted(copies, 'imputed copy', 'imputed copies')} of the data, "
            "and pooled the estimates by Rubin's rules, with ratios on the log scale."
        )


def variants(study: Keys) -> Iterator[str]:
    if count := len(study.get("variants", ())):
        analyses = counted(count, "variant")
        yield f"The study also specified {analyses} of this analysis, with some settings changed."
