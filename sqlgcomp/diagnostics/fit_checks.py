"""The calibration of each fit to an observed response, taken while its rows are at hand."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from sqlgcomp.diagnostics.calibration import Cells, calibrate
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.study.sections import NATURAL

_MATERIAL_EXCESS = 0.05


@dataclass(frozen=True)
class FitCheck:
    """The calibration of one part of a fit's response, such as one level of a multinomial."""

    fitted: Fitted
    level: str | None
    cells: Cells


@dataclass
class FitChecks:
    parts: list[FitCheck] = field(default_factory=list)

    def __call__(self, fitted: Fitted, rows: Rows) -> None:
        if fitted.is_observed:
            cells = calibrate(rows, fitted.fit, fitted.responses[0], fitted.regression.spells)
            levels = fitted.regression.response.labels
            self.parts += [FitCheck(fitted, *x) for x in zip(levels, cells, strict=True)]

    def over_periods(self) -> dict[tuple[str | None, str, str | None], list[FitCheck]]:
        """By the intervention whose followers were fitted, model and level."""
        alike: dict[tuple[str | None, str, str | None], list[FitCheck]] = {}
        for part in self.parts:
            regression = part.fitted.regression
            key = (regression.response.followers_of, regression.model.name, part.level)
            alike.setdefault(key, []).append(part)
        return alike

    def calibration(self) -> dict[tuple[str, str | None], Cells]:
        """Bins, by model and level. Under `stratify`, those of the fits to everyone."""
        return {
            (model, level): Cells.pooled([part.cells for part in parts]).binned()
            for (intervention, model, level), parts in self.over_periods().items()
            if intervention in (None, NATURAL)
        }


def penalty_warnings(checks: FitChecks) -> Iterator[str]:
    """Firth's penalty adds about half an event for each coefficient, and risks rise with them."""
    worst: dict[str, float] = {}
    for (_, name, _), parts in checks.over_periods().items():
        fitted = parts[0].fitted
        if fitted.regression.model.section.fitter == "firth" and fitted.fit.family.separates:
            whole = Cells.pooled([part.cells for part in parts]).joined()
            if whole.observed[0] > 0:
                worst[name] = max(worst.get(name, 0), whole.predicted[0] / whole.observed[0] - 1)
    for name, excess in worst.items():
        if excess > _MATERIAL_EXCESS:
            yield (
                f"Under Firth's penalty, the model for `{name}` predicts up to {excess:.0%} more "
                "events than there were, so its risks are too high. Use fewer terms, or "
                '`fitter = "native"`.'
            )
