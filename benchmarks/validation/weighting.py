"""IPW, AIPW and TMLE with right and wrong models, and how often `compare` warns.

Writes its table into docs/validation.md.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import click
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from statsmodels.discrete.discrete_model import Logit
from threadpoolctl import threadpool_limits

import sqlgcomp
from benchmarks.measure import markdown, write_figures
from benchmarks.validation import feedback
from benchmarks.validation.feedback import Curved, Feedback, NoEffect
from benchmarks.validation.repetitions import (
    Figures,
    Repetition,
    measures,
    misses,
    repeat,
    resumable,
)
from benchmarks.validation.scenarios import PAGE, SANDWICH, Keys

HEADINGS = (
    "design and models",
    "cohorts",
    "truth",
    "method",
    "bias",
    "empirical SE",
    "average SE",
    "coverage",
    "`compare` warned",
)
METHODS = ("ice", "ipw", "aipw", "tmle")
RULES = {
    feedback.always: 1,
    feedback.while_raised: {"set": 1, "when": "L = 1", "otherwise": 0},
    feedback.within_a_period: {"set": 1, "when": "L = 1", "otherwise": 0, "grace": 1},
}
"""Each as a study states it."""


@dataclass(frozen=True)
class Analysis:
    """One run a cohort, in which the first method is compared with the others."""

    cohorts: int
    design: Feedback = field(default_factory=Feedback)
    rule: feedback.Rule = feedback.while_raised
    outcome: str = "A * L"
    treatment: str = "L + lag(A)"
    censoring: str = "A + L"
    methods: tuple[str, ...] = METHODS
    biased: tuple[str, ...] = ()
    """The methods that rest on a wrong model."""
    learner: object = "native"

    def study(self, seed: int) -> sqlgcomp.Study:
        fitter: Keys = {"fitter": self.learner}
        main, *others = self.methods
        estimator = {"method": main, "compare": others, "reference": "never", "seed": seed}
        column = {} if self.design.leaves_after else {"column": "C"}
        return sqlgcomp.Study(
            data={"id": "id", "time": "t"},
            variables={"A": {"family": "binary", "model": self.treatment} | fitter},
            outcome={"column": "Y", "model": self.outcome} | fitter,
            censoring={"model": self.censoring} | column | fitter,
            interventions={"never": {"A": 0}, "rule": {"A": RULES[self.rule]}},
            estimator=estimator | {"times": [self.design.periods]},
            inference=SANDWICH,
        )

    def figures(self, method: str, repetitions: Sequence[Repetition]) -> Figures:
        truth = self.design.risk(self.rule) - self.design.risk(feedback.never)
        return measures([x[method] for x in repetitions], np.array([truth]))


_NO_MARKER = {"treatment": "lag(A)", "censoring": "A"}
_CURVED = {"design": Curved(periods=2), "rule": feedback.always, "outcome": "A + L"}
_TREES = HistGradientBoostingRegressor(
    max_iter=20, learning_rate=0.2, max_depth=2, min_samples_leaf=50, max_bins=32, random_state=0
)
ANALYSES = {
    "all right": Analysis(1000),
    "outcome's wrong": Analysis(400, outcome="A", biased=("ice",)),
    "weights' wrong": Analysis(400, **_NO_MARKER, biased=("ipw",)),
    "both wrong": Analysis(100, outcome="A", **_NO_MARKER, biased=METHODS),
    "curved, main effects": Analysis(150, **_CURVED, biased=METHODS),
    "curved, boosting": Analysis(150, **_CURVED, methods=("tmle", "aipw"), learner=_TREES),
    "no effect": Analysis(
        300, NoEffect(), feedback.always, "A + L + lag(A) + lag(L)", biased=("ice",)
    ),
    "grace": Analysis(300, rule=feedback.within_a_period, outcome="A * (L + cummax(L = 1))"),
    "leaving after": Analysis(300, Feedback(leaves_after=True)),
}
QUICK = {"all right": 50, "outcome's wrong": 8, "weights' wrong": 8}


def run_repetition(name: str, seed: int) -> Repetition:
    """By method: the risk difference, and whether the run warned that it disagrees."""
    analysis = ANALYSES[name]
    cohort = analysis.design.cohort(seed)
    quiet = warnings.catch_warnings(action="ignore", category=sqlgcomp.SqlgcompWarning)
    with quiet, threadpool_limits(1):
        result = sqlgcomp.run(analysis.study(seed), cohort, threads=1, quiet=True)
    found = result.comparison.query("intervention == 'rule' and measure == 'difference'")
    return {
        method: rows[["estimate", "se", "lower", "upper", "gap", "gap_se"]].to_dict("list")
        | {"warned": any(x.startswith(f"`{method}` disagrees") for x in result.warnings)}
        for method, rows in found.groupby("method")
    }


def _share(flags: Sequence[bool]) -> str:
    return f"{np.mean(flags):.3f} ({np.std(flags) / len(flags) ** 0.5:.3f})"


def _rows(name: str, repetitions: Sequence[Repetition]) -> Iterator[list[str]]:
    analysis = ANALYSES[name]
    main, *others = analysis.methods
    for method in analysis.methods:
        figures = analysis.figures(method, repetitions)
        opening = [name, f"{len(repetitions):,}", f"{figures['truth'][0]:z.4f}"]
        is_main = method == main
        warned = [
            any(x[y]["warned"] for y in (others if is_main else [method])) for x in repetitions
        ]
        yield [
            *(opening if is_main else [""] * len(opening)),
            f"`{method}`",
            *("{:z.4f} ({:.4f})".format(*figures[x]) for x in ("bias", "empirical SE")),
            f"{figures['average SE'][0]:.4f}",
            "{:.3f} ({:.3f})".format(*figures["coverage"]),
            _share(warned),
        ]


def _table(by_analysis: Mapping[str, Sequence[Repetition]]) -> str:
    return markdown(HEADINGS, [x for each in by_analysis.items() for x in _rows(*each)])


def _adjusted_regression(analysis: Analysis) -> str:
    """What a pooled logistic regression finds, adjusted for the period and every marker so far."""
    estimates, rejects = [], []
    for seed in range(analysis.cohorts):
        rows = analysis.design.cohort(seed).query("C == 0").reset_index()
        people, periods = rows.groupby("id"), range(analysis.design.periods)
        markers = [people["L"].shift(lag, fill_value=0) for lag in periods]
        columns = [people["A"].cumsum(), *markers, *(rows["t"] == t for t in periods)]
        fit = Logit(rows["Y"].to_numpy(), np.column_stack(columns)).fit(disp=False)
        estimates.append(fit.params[0])
        rejects.append(fit.pvalues[0] < 0.05)
    return (
        "With no effect, a pooled logistic regression that adjusts for every marker so far gives "
        f"an odds ratio of\n{np.exp(np.mean(estimates)):.2f} for each treated period. "
        f"Its confidence interval leaves out 1 in {_share(rejects)} of the same cohorts."
    )


def _faults(name: str, repetitions: Sequence[Repetition]) -> Iterator[str]:
    analysis = ANALYSES[name]
    for method in analysis.methods:
        figures = analysis.figures(method, repetitions)
        # Confidence intervals promise their coverage only where every model is right.
        found = list(misses(figures, len(repetitions), {"bias"} if analysis.biased else figures))
        if method not in analysis.biased:
            yield from (f"{name}, {method}: {x}" for x in found)
        elif not found:
            yield f"{name}, {method}: its wrong model shows no bias, so the check cannot fail"


def check_weighting(processes: int | None) -> tuple[str, list[str]]:
    """Run the quick slice, and return its table and a line for each failure."""
    by_analysis = repeat(run_repetition, QUICK, None, processes)
    return _table(by_analysis), [x for each in by_analysis.items() for x in _faults(*each)]


@click.command(help=__doc__)
@resumable
def main(keep: Path | None, processes: int | None) -> None:
    counts = {name: analysis.cohorts for name, analysis in ANALYSES.items()}
    table = _table(repeat(run_repetition, counts, keep, processes))
    figures = f"{table}\n\n{_adjusted_regression(ANALYSES['no effect'])}"
    click.echo(figures)
    write_figures(PAGE, figures, "weighting")


if __name__ == "__main__":
    main()
