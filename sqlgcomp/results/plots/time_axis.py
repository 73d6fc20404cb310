"""An axis of time. Its coordinates are periods, as in the tables, and its ticks are real units."""

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MultipleLocator

from sqlgcomp.results.labels import Labels

_ROUND = [digit * 10**power for power in range(10) for digit in (1, 2, 5)]
_EVEN = sorted([*_ROUND, 3, 4, 6, 12, 15, 25, 30, 60, 250])
_MONTHS = [1, 2, 3, 6, *(12 * years for years in _ROUND)]
_MOST_TICKS = 9


def time_axis(
    axes: Axes, labels: Labels, span: tuple[int, int], letters: int, widest: int = 0
) -> range:
    """Set the axis to a span of periods, and return its ticks.

    About so many `letters` fit along it, and each tick gets room for the `widest` text beneath it.
    """
    first, last = span
    room = max(widest, len(f"{last * labels.step:,}")) + 2
    step = _step(labels, last, (last - first) / max(min(letters // room, _MOST_TICKS), 2))
    axes.xaxis.set_major_locator(MultipleLocator(step))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x * labels.step:z,.10g}"))
    margin = 0.02 * (last - first) or 0.5
    axes.set_xlim(first - margin if first else 0, last + margin)
    return range(first + -first % step, last + 1, step)


def _step(labels: Labels, last: int, least: float) -> int:
    """Periods between ticks: in step with the calendar, or else ending on the last time."""
    if labels.unit == "month" and 12 % labels.step == 0:
        return (
            next(x for x in _MONTHS if x % labels.step == 0 and x >= least * labels.step)
            // labels.step
        )
    even = (x for x in _EVEN if least <= x <= 2 * least and last % x == 0 and x < last)
    return next(even, None) or next(x for x in _ROUND if x >= least)
