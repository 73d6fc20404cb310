"""Subgroups: each entry of `estimator.by` in turn, with shared fits or with each group's own."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sqlgcomp.analysis.methods import estimate
from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.copies import borrowed, only_group
from sqlgcomp.cohort.data_warnings import data_warnings
from sqlgcomp.cohort.states_and_groups import find_groups, lowest_group, units_by_group
from sqlgcomp.cohort.target.building import adapt_to_target
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.errors import DataError, counted, located, spelled
from sqlgcomp.estimation import bind_methods
from sqlgcomp.inference.estimates import FEW_CLUSTERS
from sqlgcomp.inference.subgroups import against_group, paired_effects
from sqlgcomp.inference.uncertainty import Uncertainty
from sqlgcomp.interventions.binding import set_only_once
from sqlgcomp.results import tables
from sqlgcomp.results.characteristics import describe
from sqlgcomp.results.cohort_tables import cohort_tables
from sqlgcomp.results.endings import ESTIMATED
from sqlgcomp.results.rare_labels import KEY, find_rare_labels
from sqlgcomp.results.record import record_of
from sqlgcomp.results.result import Result
from sqlgcomp.results.stacking import Labelled, stacked
from sqlgcomp.study import Study

_OF_FITS = ("coefficients", "models", "calibration", "overlap")
_OF_INTERVALS = ("se", "lower", "upper", "band_lower", "band_upper", "e_value_limit", "gap_se")


@dataclass
class Findings:
    results: Labelled
    failed_replicates: set[int]


def result_of(
    cohort: Cohort, checkpoint: Checkpoint, fingerprints: Mapping[str, str], data: Any
) -> Result:
    adapt_to_target(cohort)
    estimator, counts, described = cohort.study.estimator, cohort_tables(cohort), describe(cohort)
    parts = [_of_one_grouping(each, checkpoint) for each in _groupings(cohort)]
    results = parts[0].results
    if isinstance(estimator.by, tuple):
        entries = zip(parts, estimator.groupings, strict=True)
        results = stacked([part.results.under("by", by) for part, by in entries], "by")
    failed = {number for part in parts for number in part.failed_replicates}
    record = record_of(cohort, fingerprints, len(failed), data)
    if once := set_only_once(cohort.under(estimator.method)):
        record["set_once"] = once
    record |= {KEY: results.rare_labels} if results.rare_labels else {}
    return Result(results.tables | counts | described.tables, record | described.record)


def check_by_group(cohort: Cohort) -> None:
    """Bind the models and rules, as `result_of` would."""
    adapt_to_target(cohort)
    for each in _groupings(cohort):
        if not each.study.estimator.fit_by_group:
            bind_methods(each)
            continue
        with each.monitor.in_parts() as within:
            for index, place in enumerate(_places(each)):
                with within(place), only_group(each, index) as part:
                    _require_the_horizon(part)
                    bind_methods(part)


def _groupings(cohort: Cohort) -> Iterator[Cohort]:
    """The cohort under each entry of `by`. They are all checked before the first is given."""
    study = cohort.study
    if not isinstance(study.estimator.by, tuple):
        if study.estimator.by and not cohort.groups:
            with located("`estimator.by`"):
                find_groups(cohort, study.estimator.by)
        yield cohort
        return
    for is_checked in (False, True):
        for by in study.estimator.groupings:
            with borrowed(cohort, _grouped_by(study, by)) as each:
                with located("`estimator.by`"):
                    find_groups(each, by)
                if is_checked:
                    yield each


def _grouped_by(study: Study, by: str) -> Study:
    return study.model_copy(update={"estimator": study.estimator.model_copy(update={"by": by})})


def _places(cohort: Cohort) -> list[str]:
    return [f"the group{cohort.in_group(index)}" for index in range(len(cohort.groups))]


def _of_one_grouping(cohort: Cohort, checkpoint: Checkpoint) -> Findings:
    lone = _groups_of_one_cluster(cohort)
    fit = _with_own_fits if cohort.study.estimator.fit_by_group else _with_shared_fits
    found = fit(cohort, checkpoint)
    for name in found.results.tables.keys() & ESTIMATED if lone else ():
        table = found.results.tables[name]
        is_lone = table.filter(["group", "reference_group"]).isin(lone).any(axis=1)
        errors = {x: table[x].mask(is_lone) for x in _OF_INTERVALS if x in table}
        found.results.tables[name] = table.assign(**errors)
    return found


def _groups_of_one_cluster(cohort: Cohort) -> list[str]:
    """Their labels. Such a group's variance would be 0. Warns of any that has few clusters."""
    study = cohort.study
    if not (study.cluster and cohort.groups and study.inference.method != "none"):
        return []
    counts = units_by_group(cohort)
    for index, count in enumerate(counts):
        opening = f"The group{cohort.in_group(index)} has only {counted(count, 'cluster')}, so"
        if count == 1:
            cohort.monitor.warn(f"{opening} it has no confidence intervals.")
        elif count < FEW_CLUSTERS <= cohort.units:
            cohort.monitor.warn(f"{opening} its confidence intervals are likely to be too narrow.")
    return [spelled(x) for x, count in zip(cohort.groups, counts, strict=True) if count == 1]


def _with_shared_fits(cohort: Cohort, checkpoint: Checkpoint) -> Findings:
    found = estimate(cohort, checkpoint)
    if groups := list(cohort.groups):
        differences = list(against_group(cohort, found.contrasts, lowest := lowest_group(cohort)))
        groups.insert(0, groups.pop(lowest))
        found.tables["group_contrasts"] = tables.group_contrasts(cohort, groups, differences)
    rare = find_rare_labels(cohort, found.regressions, found.tables).get(KEY, [])
    return Findings(Labelled(found.tables, rare), found.failed_replicates)


def _with_own_fits(cohort: Cohort, checkpoint: Checkpoint) -> Findings:
    """The lowest group comes first, so that its influences alone need be kept."""
    lowest, places, by_index = lowest_group(cohort), _places(cohort), dict[int, Findings]()
    first: Uncertainty | None = None
    cohort.monitor.warn(*data_warnings(cohort))
    with cohort.monitor.in_parts() as within:
        for index in dict.fromkeys([lowest, *range(len(places))]):
            with within(places[index]), only_group(cohort, index) as part:
                _require_the_horizon(part)
                found = estimate(part, checkpoint)
                rare = find_rare_labels(part, found.regressions, found.tables).get(KEY, [])
            effects = paired_effects(part, first, found.uncertainty) if first else ()
            differences = list(against_group(part, effects, 0))
            first = first or found.uncertainty
            pair = [cohort.groups[lowest], cohort.groups[index]]
            found.tables["group_contrasts"] = tables.group_contrasts(part, pair, differences)
            found.tables |= _of_group(found.tables, spelled(pair[1]))
            by_index[index] = Findings(Labelled(found.tables, rare), found.failed_replicates)
    parts = [by_index[index] for index in sorted(by_index)]
    results = stacked([x.results for x in parts], "group")
    fitted = pd.concat(x.results.tables["risk_sets"] for x in parts).groupby("time")["fitted"].sum()
    results.tables["risk_sets"] = tables.risk_sets(cohort, dict(fitted))
    return Findings(results, {number for x in parts for number in x.failed_replicates})


def _of_group(found: Mapping[str, pd.DataFrame], group: str) -> dict[str, Any]:
    return {x: tables.labelled(found[x], "group", group) for x in _OF_FITS if x in found}


def _require_the_horizon(part: Cohort) -> None:
    if (longest := len(part.risk_sets)) < part.horizon:
        raise DataError(
            f"Nobody is followed for more than {counted(longest, 'period')}, and the horizon is "
            f"{part.horizon}. Lower `estimator.horizon`, or join this group to another."
        )
