"""A fitted analysis as one script."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.diagnostics.weight_checks import check_weights
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.engine.warehouse import local_of
from sqlgcomp.errors import DataError, StudyError, listed, spelled
from sqlgcomp.estimators.curves import states_of
from sqlgcomp.estimators.ipw.estimator import IpwFits
from sqlgcomp.estimators.methods import Estimator
from sqlgcomp.estimators.observed import Observed
from sqlgcomp.export import curves
from sqlgcomp.export.preface import preface
from sqlgcomp.export.script import Script, is_repeatable
from sqlgcomp.export.text import comments, stacked
from sqlgcomp.io.sources import Source
from sqlgcomp.language.compound import list_of
from sqlgcomp.language.tree import Expr, Sql, quoted, sql
from sqlgcomp.models.fitter import Fitter
from sqlgcomp.study import Study
from sqlgcomp.study.sections import NATURAL, OBSERVED
from sqlgcomp.weights.censoring import chances_of_remaining

_CURVES: dict[str, Callable[[Script, Fitter, Any, Any], curves.Tables]] = {
    "nice": curves.nice_curves,
    "ice": curves.ice_curves,
    "baseline": curves.baseline_curves,
    "ipw": curves.ipw_curves,
}
Writer = Callable[[Script], list[Step | Sql]]


def refuse_study(study: Study) -> None:
    """Refuse what no script can hold, as far as the study alone shows."""
    method = study.estimator.method
    if study.target:
        raise StudyError(
            "A script standardises to the cohort, and not to a [target]. Use `sqlgcomp run`, or "
            "remove that section."
        )
    if method not in _CURVES:
        to_keep_folds = f" --set estimator.compare={method}" if study.estimator.folds else ""
        raise StudyError(
            f"`{method}` has no SQL script: it combines the weights with a regression for every "
            "rule, period and time, and those are fitted in Python. Use `sqlgcomp run`, or write "
            f"the script of `ipw` or `ice`, as with `--set estimator.method=ipw{to_keep_folds}`."
        )
    # The observed curve fits the censoring model, whatever the method.
    sections = {**study.under(method).fitted_sections, "censoring": study.censoring}
    for place, section in sections.items():
        if section and section.has_learner:
            raise StudyError(
                f"`{place}.fitter` is a learner, which has no coefficients to write as SQL. "
                'Use "native", "statsmodels" or "firth".'
            )


def comparison_warnings(study: Study) -> Iterator[str]:
    main, *others = study.estimator.methods
    if others:
        yield (
            f"The script holds `{main}` alone, and not the comparison with {listed(others)}. For "
            "that, use `sqlgcomp run`."
        )


def refuse_python_sources(cohort: Cohort, source: Source) -> None:
    for each in (source, *cohort.table.cleaning_log.sources):
        if not is_repeatable(local_of(cohort.database), each.relation):
            raise DataError(
                f"A script cannot read {each.files[0] if each.files else 'a table from Python'}, "
                "since DuckDB cannot read it as it is. Save it as Parquet, or as uncompressed "
                "UTF-8 CSV with one header row and no titles, notes or blank rows."
            )


def fit_writer(estimator: Estimator, observed: Observed, fitter: Fitter) -> Writer:
    """Fit the models. Returns a function that adds the tables of every curve to a script."""
    fitted, remaining = estimator.fit(fitter), chances_of_remaining(fitter, observed.censoring)
    if isinstance(fitted, IpwFits):
        fitter.cohort.monitor.warn(*check_weights(fitter.cohort, fitted.weights).warnings)
    return lambda script: [
        curves.observed_curve(script, fitter, observed, remaining),
        *_CURVES[fitter.cohort.study.estimator.method](script, fitter, estimator, fitted),
    ]


def write_script(cohort: Cohort, source: Source, writer: Writer) -> str:
    rows = sum(risk_set.at_risk for risk_set in cohort.risk_sets)
    query = step(
        "export/unchanged_cohort", periods=cohort.table.relation, people=cohort.size, rows=rows
    )
    cohort.table.relation = cohort.database.create("cohort", query, view=True)
    script = Script(local_of(cohort.database))
    table = script.add("curves", Step("curves", Sql(f"SELECT * FROM {stacked(writer(script))}")))
    arms = [OBSERVED, NATURAL, *cohort.study.interventions]
    heading = comments(preface(cohort, [source, *cohort.table.cleaning_log.sources], arms))
    return "\n\n".join([heading, *script.statements(_estimates(cohort, arms, table))])


def _estimates(cohort: Cohort, arms: Sequence[str], table: Sql) -> Step:
    def named(names: Sequence[str], place: str) -> Expr:
        return sql(f"{{0}}[{place}]", list_of(names))

    states, groups = [x.name for x in states_of(cohort)], list(map(spelled, cohort.groups))
    labels = {"intervention": named(arms, "grid.arm + 2"), "state": named(states, "grid.state + 1")}
    if groups:
        labels = {quoted("group"): named(groups, "grid.group_number + 1"), **labels}
    return step(
        "export/estimates",
        labels=labels,
        groups=max(len(groups), 1),
        arms=len(arms) - 1,
        states=len(states),
        times=Sql(f"CAST({cohort.reported_times} AS BIGINT[])"),
        curves=table,
    )
