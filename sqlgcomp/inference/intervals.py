"""Standard errors, confidence intervals and bands for any function of the curves."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from sqlgcomp.fitting import Floats
from sqlgcomp.study import Inference

NUDGE = 1e-5
"""Under the sandwich, "replicate" r is the estimate moved by this much of deviation r. A function
of the curves then moves by its derivative, which is the delta method."""
_BAND_DRAWS = 4000

Columns = dict[str, Floats]


@dataclass(frozen=True)
class Intervals:
    """Each method takes values by replicate, the estimate first, whose last axis is time."""

    inference: Inference
    seed: int

    def summarise(self, values: Floats, log: bool = False, bands: bool = True) -> Columns:
        """With `log`, Wald intervals and bands are taken on the log."""
        inference = self.inference
        with np.errstate(all="ignore"):
            scaled = np.log(values) if log else values
            back, centre, spread = np.exp if log else np.asarray, scaled[0], self.error(scaled)
            half = NormalDist().inv_cdf(0.5 + inference.level / 2) * spread
            lower, upper = back(centre - half), back(centre + half)
            if inference.method == "bootstrap" and inference.interval != "wald":
                tail = (1 - inference.level) / 2
                lower, upper = np.quantile(values[1:], [tail, 1 - tail], axis=0)
            error = self.error(values)
            columns = {"estimate": values[0], "se": error, "lower": lower, "upper": upper}
            if inference.bands:
                half = spread * (self._band_width(scaled, spread) if bands else np.nan)
                columns["band_lower"] = np.minimum(back(centre - half), lower)
                columns["band_upper"] = np.maximum(back(centre + half), upper)
        defined = np.isfinite(values[0])
        return {name: np.where(defined & np.isfinite(x), x, np.nan) for name, x in columns.items()}

    def _band_width(self, values: Floats, spread: Floats) -> Floats:
        """sup-t: the multiple of the standard error that holds the whole curve often enough."""
        if self.inference.method == "none":
            return spread
        # Before a rule has acted, a contrast varies by rounding alone, which must not count.
        widest = np.where(np.isfinite(spread), spread, 0).max(axis=-1, keepdims=True)
        usable = np.isfinite(spread) & (spread > np.maximum(1e-6 * widest, 1e-12))
        standard = np.where(usable, (values[1:] - values[0]) / spread, 0)
        widths = np.zeros((*spread.shape[:-1], 1))
        for curve in np.ndindex(spread.shape[:-1]):
            largest = np.abs(self._draws(standard[(slice(None), *curve)])).max(axis=1)
            widths[curve] = np.quantile(largest, self.inference.level)
        return widths

    def error(self, values: Floats) -> Floats:
        if self.inference.method == "bootstrap":
            return values[1:].std(axis=0, ddof=1)
        if self.inference.method == "sandwich":
            return np.sqrt(np.square(values[1:] - values[0]).sum(axis=0)) / NUDGE
        return np.full(values.shape[1:], np.nan)

    def _draws(self, departures: Floats) -> Floats:
        """Draws of the standardised curve's error, from its sampling distribution."""
        if self.inference.method == "bootstrap":
            return departures
        normal = np.random.default_rng(self.seed).standard_normal((_BAND_DRAWS, len(departures)))
        return normal @ departures / NUDGE
