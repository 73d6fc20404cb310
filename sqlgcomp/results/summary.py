"""The main numbers of a result, as text for a terminal and as HTML for a notebook or a report."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import pandas as pd

from sqlgcomp.errors import counted, people
from sqlgcomp.results.cells import (
    Grid,
    aligned,
    by_intervention,
    cells,
    gaps,
    html_table,
    pivoted,
    written_estimates,
)
from sqlgcomp.results.endings import ENDED, periods_until, with_endings
from sqlgcomp.results.variants import failures
from sqlgcomp.study.sections import DOUBLY_ROBUST, WEIGHTING

_METHODS = {
    "nice": "Parametric g-formula (NICE)",
    "ice": "Iterated conditional expectations (ICE)",
    "ipw": "Inverse probability weighting (IPW)",
    "aipw": "Augmented inverse probability weighting (AIPW)",
    "tmle": "Targeted maximum likelihood estimation (TMLE)",
}
_MEASURES = {"difference": "difference", "ratio": "ratio", "nnt": "NNT"}
_MOST_TIMES = 4

Tables = Mapping[str, pd.DataFrame]
Keys = Mapping[str, Any]
"""The record of a run, or a part of it such as the study."""
Section = tuple[str, list[Grid]]
"""A title, and the grids under it."""


@dataclass(frozen=True)
class Summary:
    lines: list[str]
    sections: list[Section]

    def text(self) -> str:
        tables = (f"{title}\n" + "\n\n".join(map(aligned, grids)) for title, grids in self.sections)
        return "\n\n".join(["\n".join(self.lines), *tables])

    def html(self) -> str:
        parts = ["<p>" + "<br>".join(map(escape, self.lines)) + "</p>"]
        for title, grids in self.sections:
            parts += [f"<p><b>{escape(title)}</b></p>", *map(html_table, grids)]
        # These classes stop a notebook from reading dollar signs as mathematics.
        return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(parts) + "</div>"


def summary(tables: Tables, run: Keys) -> Summary:
    estimator = run["study"]["estimator"]
    tables = with_endings(tables, estimator["method"])
    sections: list[Section] = []
    for labels in _groups(tables["estimates"]):
        within = {name: where(table, **labels) for name, table in tables.items()}
        suffix = (
            f", where `{labels.get('by', estimator['by'])}` is {labels['group']}" if labels else ""
        )
        sections += _sections(within, run, suffix)
    sections += _group_contrast_sections(tables, run)
    sections += _variant_sections(tables, run)
    cohort = cohort_line(run["cohort"], run["study"]["outcome"]["type"])
    lines = [cohort, *_method_lines(run["study"]), *_design_lines(run), *_interval_lines(run)]
    return Summary([*lines, *_ending_lines(tables, estimator["by"])], sections)


def _groups(table: pd.DataFrame) -> list[dict[Any, Any]]:
    """The labels of each group, in order. Without groups there is one, which has none."""
    labels = table.filter(["by", "group"])
    return labels.drop_duplicates().to_dict("records") if "group" in labels else [{}]


def shown_times(estimates: pd.DataFrame, run: Keys) -> list[int]:
    times = sorted(set(estimates["time"]))
    return times if run["study"]["estimator"]["times"] and len(times) <= _MOST_TIMES else times[-1:]


def _sections(tables: Tables, run: Keys, suffix: str) -> Iterator[Section]:
    """Those of one group, which `suffix` names."""
    estimates, method = tables["estimates"], run["study"]["estimator"]["method"]
    for state in estimates["state"].unique():
        for time in shown_times(estimates, run):
            title = f"{estimand(run, state)} after {counted(time, 'period')}{suffix}"
            yield title, _effect_grids(tables, state, time)
            if grids := _comparison_grids(tables, method, state, time):
                yield f"{title}, by method", grids
        ratios = where(tables["contrasts"], state=state, measure="hazard_ratio")
        for reference, rows in ratios.groupby("reference", sort=False):
            spans = [f"periods {a + 1}-{b}" for a, b in rows[["from_time", "time"]].to_numpy()]
            title = f"{hazard_ratio_name(run)} of {state}, against {reference!s}{suffix}"
            yield title, [pivoted(rows, spans)]
    if (means := tables.get("time_in_state")) is not None:
        title = f"Mean periods in each state, of {run['cohort']['periods']}{suffix}"
        yield title, [pivoted(means, list(means["state"]))]
    if (differences := tables.get("time_in_state_contrasts")) is not None:
        for reference, rows in differences.groupby("reference", sort=False):
            title = f"Difference in those means, from {reference!s}{suffix}"
            yield title, [pivoted(rows, list(rows["state"]))]


def _group_contrast_sections(tables: Tables, run: Keys) -> Iterator[Section]:
    if "group_contrasts" not in tables:
        return
    last, table = tables["estimates"]["time"].max(), tables["group_contrasts"]
    table = where(table, time=last, measure="difference")
    table = table.assign(by=table.get("by", run["study"]["estimator"]["by"]))
    for labels, rows in table.groupby(["by", "reference_group", "state", "reference"], sort=False):
        by, lowest, state, reference = map(str, labels)
        title = (
            f"{estimand(run, state)} after {counted(last, 'period')}: the difference from "
            f"{reference}, less that where `{by}` is {lowest}"
        )
        yield title, [pivoted(rows, [f"`{by}` is {group}" for group in rows["group"]])]


def _variant_sections(tables: Tables, run: Keys) -> Iterator[Section]:
    """Each variant at its own last time. What sets it apart from the main rows has a column."""
    if "variants" not in tables or not (len(tables["variants"]) or failures(run)):
        return
    table = tables["variants"]
    table = table[table["time"] == table.groupby("variant")["time"].transform("max")]
    differences, ratios = (where(table, measure=x) for x in ("difference", "ratio"))
    columns = {"variant": list(differences["variant"])}
    if "group" in table:
        groups = differences[["by", "group"]].to_numpy()
        columns["group"] = ["" if pd.isna(group) else f"`{by}` is {group}" for by, group in groups]
    for name in ("state", "time", "intervention", "reference"):
        if name in ("intervention", "reference") or differences[name].nunique() > 1:
            columns[name] = list(map(str, differences[name]))
    columns |= {"difference": written_estimates(differences), "ratio": written_estimates(ratios)}
    grid = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    grid += [[name, *[""] * (len(columns) - 2), "failed"] for name in failures(run)]
    times = set(differences["time"])
    yield (
        "Variants" + (f", after {counted(min(times), 'period')}" if len(times) == 1 else ""),
        [grid],
    )


def _design_lines(run: Keys) -> Iterator[str]:
    if run["study"]["estimator"].get("fit_by_group"):
        yield "Each group has its own fits."
    if "target" in run:
        unit = (
            "person-trial"
            if run["study"]["trials"] and not run["study"]["target"]["source"]
            else ""
        )
        size = run["target"]["people"]
        yield f"Standardised to a target of {counted(size, unit) if unit else people(size)}."
    if "imputations" in run:
        copies = run["imputations"]["copies"]
        yield f"{copies} imputed copies are pooled by Rubin's rules. The counts are the first's."


def cohort_line(cohort: Mapping[str, int], outcome_type: str) -> str:
    event = ("change of state", "changes of state") if outcome_type == "multistate" else ("event",)
    excluded = cohort["read"] - cohort["people"]
    trials = f" in {counted(size, 'person-trial')}" if (size := cohort.get("person_trials")) else ""
    parts = [
        people(cohort["people"]) + (f" ({excluded:,} more excluded)" if excluded else "") + trials,
        counted(cohort["person_periods"], "person-period"),
        *([counted(cohort["events"], *event)] if cohort["events"] else []),
        *([counted(cohort["competing"], "competing event")] if cohort["competing"] else []),
        f"{cohort['censored']:,} censored",
    ]
    return ", ".join(parts) + "."


def methods_of(study: Keys) -> list[str]:
    """The main method, and then those that it was compared with."""
    estimator = study["estimator"]
    # An earlier release's record has no such key.
    others = estimator.get("compare", [])
    others = [others] if isinstance(others, str) else others
    return list(dict.fromkeys([estimator["method"], *others]))


def _method_lines(study: Keys) -> Iterator[str]:
    main, *others = methods_of(study)
    yield f"{method_name(study, main)}."
    for name in (method_name(study, method) for method in others):
        yield f"Compared with {name[0].lower()}{name[1:]}."


def method_name(study: Keys, method: str) -> str:
    estimator = study["estimator"]
    parts = [_METHODS.get(method, f"Baseline intervention ({estimator['hazard']} hazard)")]
    if method == "nice":
        parts.append(f"{estimator['simulations']:,} simulated people")
    if method == "ipw" and estimator["msm"]:
        parts.append(f"marginal structural model `{estimator['msm']}`")
        parts += ["stabilised weights"] if study["weights"]["numerator"] else []
    if method in DOUBLY_ROBUST and estimator["folds"] > 1:
        parts.append(f"cross-fitted in {estimator['folds']} folds")
    if method in WEIGHTING and study["weights"]["max"]:
        parts.append(f"weights capped at {cap_of(study)}")
    return ", ".join(parts)


def cap_of(study: Keys) -> str:
    cap = study["weights"]["max"]
    return f"their {''.join(cap.split())} quantile" if isinstance(cap, str) else f"{cap:,.15g}"


def _interval_lines(run: Keys) -> Iterator[str]:
    inference, methods = run["study"]["inference"], methods_of(run["study"])
    legend = f"In brackets: {confidence_level(run['study'])} confidence intervals from"
    if inference["method"] == "sandwich":
        robust = [method for method in methods if method in DOUBLY_ROBUST]
        source = "the influence function" if robust == methods else "the sandwich"
        also = f" (for {' and '.join(robust)}, the influence function)"
        yield f"{legend} {source}{also if robust and robust != methods else ''}."
    if inference["method"] == "bootstrap":
        kind = "Wald" if inference["interval"] == "wald" else "percentile"
        replicates = f"{inference['replicates']:,} bootstrap replicates"
        yield f"{legend} {replicates} ({kind}; {run['failed_replicates']} failed)."


def _ending_lines(tables: Tables, grouping: str | None) -> Iterator[str]:
    """Say why cells read `ended`, and how far their curves went."""
    if not any(table[ENDED].any() for table in tables.values() if ENDED in table):
        return
    for (by, group, name), last in periods_until(tables).items():
        within = "" if group is None else f" where `{by or grouping}` is {group}"
        when = f"after {counted(last, 'period')}" if last else "before the first period's end"
        yield f"The weighted curve of `{name}`{within} ended {when}: nobody follows it further."


def confidence_level(study: Keys) -> str:
    return f"{study['inference']['level'] * 100:g}%"


def estimand(run: Keys, state: str) -> str:
    outcome = run["study"]["outcome"]
    if outcome["type"] == "multistate":
        return f"Share with {outcome['column']} = {state}"
    return f"Mean of {state}" if outcome["type"] == "continuous" else f"Risk of {state}"


def hazard_ratio_name(run: Keys) -> str:
    study = run["study"]
    has_competing = competing_column(study) or len(study["outcome"]["terminal"]) > 1
    return "Subdistribution hazard ratio" if has_competing else "Hazard ratio"


def competing_column(study: Keys) -> str | None:
    """The competing event's column, or None if there is none or it is treated as censoring."""
    competing = study["competing"]
    return competing["column"] if competing and not competing["eliminate"] else None


def where(table: pd.DataFrame, **labels: object) -> pd.DataFrame:
    """The rows with these labels, ignoring any column that the table lacks."""
    for name, label in labels.items():
        table = table[table[name] == label] if name in table else table
    return table


def _effect_grids(tables: Tables, state: str, time: int) -> list[Grid]:
    """A grid of contrasts for each reference. The first has the estimates too."""
    estimates = where(tables["estimates"], state=state, time=time)
    contrasts = where(tables["contrasts"], state=state, time=time)
    grids, columns = [], {"estimate": cells(estimates)}
    for reference in contrasts["reference"].unique():
        for measure, heading in _MEASURES.items():
            found = where(contrasts, reference=reference, measure=measure)
            if (found["estimate"].notna() | (found[ENDED] & (measure == "difference"))).any():
                columns[heading] = cells(found, with_interval=measure != "nnt")
        columns.setdefault("difference", {})[reference] = "reference"
        grids.append(by_intervention(estimates, columns))
        columns = {}
    return grids or [by_intervention(estimates, columns)]


def _comparison_grids(tables: Tables, main: str, state: str, time: int) -> list[Grid]:
    """For each reference: every method's differences, and their gaps from the main method's."""
    if "comparison" not in tables:
        return []
    table, grids = where(tables["comparison"], state=state, time=time, measure="difference"), []
    for reference, rows in table.groupby("reference", sort=False):
        rows = pd.concat(own for _, own in rows.groupby("intervention", sort=False))
        columns = rows["intervention"], rows["method"], written_estimates(rows), gaps(rows, main)
        headings = ["intervention", "method", f"difference from {reference!s}", f"gap from {main}"]
        grids.append([headings, *map(list, zip(*columns, strict=True))])
    return grids
