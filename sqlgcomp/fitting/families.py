"""Log-likelihoods, as functions of the linear predictors `eta` and the response `y`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from sqlgcomp.fitting import Floats

# A response that never occurs starts at this probability, where its gradient is negligible.
_NEVER = 1e-30


class Family(ABC):
    predictors = 1
    canonical = True
    """Whether the score is y − mean."""
    separates: ClassVar[bool] = True
    """Whether a coefficient can run off to infinity."""

    @property
    def modelled(self) -> int:
        """How many of the predictors depend on the design. The rest are constants."""
        return self.predictors

    @abstractmethod
    def mean(self, eta: Floats) -> Floats: ...

    @abstractmethod
    def start(self, average: Floats, variance: Floats) -> Floats:
        """The predictors of the model that has only an intercept."""

    @abstractmethod
    def log_likelihood(self, eta: Floats, y: Floats) -> Floats: ...

    def slope(self, eta: Floats) -> Floats:
        """d mean / d eta, with an axis for each."""
        raise NotImplementedError

    def score(self, eta: Floats, y: Floats) -> Floats:
        return y - self.mean(eta)

    def information(self, eta: Floats, y: Floats) -> Floats:
        return self.slope(eta)

    def observed_information(self, eta: Floats, y: Floats) -> Floats:
        """−d score / d eta, which is the sandwich's bread."""
        return self.information(eta, y)

    def third_cumulant(self, eta: Floats, variance: Floats) -> Floats:
        """Σ_rs variance_rs · d information_rs / d eta: what Firth's penalty adds to the score."""
        raise NotImplementedError


class Gaussian(Family):
    separates = False

    def mean(self, eta: Floats) -> Floats:
        return eta

    def start(self, average: Floats, variance: Floats) -> Floats:
        return average

    def log_likelihood(self, eta: Floats, y: Floats) -> Floats:
        """With a scale of 1; the scale is then estimated from this sum of squares."""
        return -0.5 * np.square(y - eta)[0]

    def slope(self, eta: Floats) -> Floats:
        return np.ones_like(eta)[None]


class Poisson(Family):
    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def start(self, average: Floats, variance: Floats) -> Floats:
        return np.log(np.maximum(average, _NEVER))

    def log_likelihood(self, eta: Floats, y: Floats) -> Floats:
        return (y * eta - np.exp(eta))[0]

    def slope(self, eta: Floats) -> Floats:
        return np.exp(eta)[None]

    def third_cumulant(self, eta: Floats, variance: Floats) -> Floats:
        return np.exp(eta) * variance[0]


class Multinomial(Family):
    """Logits against the first level, which `y` and the mean leave out. `y` may be fractional."""

    def __init__(self, levels: int) -> None:
        self.predictors = levels - 1

    def _log_total(self, eta: Floats) -> Floats:
        top = np.maximum(eta.max(axis=0), 0)
        return top + np.log(np.exp(-top) + np.exp(eta - top).sum(axis=0))

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta - self._log_total(eta))

    def start(self, average: Floats, variance: Floats) -> Floats:
        rest = 1 - average.sum(axis=0)
        return np.log(np.maximum(average, _NEVER) / np.where(rest > 1e-14, rest, _NEVER**0.5))

    def log_likelihood(self, eta: Floats, y: Floats) -> Floats:
        return (y * eta).sum(axis=0) - self._log_total(eta)

    def slope(self, eta: Floats) -> Floats:
        p = self.mean(eta)
        return p[:, None] * (np.eye(self.predictors)[:, :, None, None] - p[None])

    def third_cumulant(self, eta: Floats, variance: Floats) -> Floats:
        p = self.mean(eta)
        own = np.einsum("rr...->r...", variance) - 2 * np.einsum("rs...,s...->r...", variance, p)
        return p * (own - (p * own).sum(axis=0))


class Logistic(Multinomial):
    """The two-level case, written out because most of all fitting is spent here."""

    def __init__(self) -> None:
        super().__init__(2)

    def log_likelihood(self, eta: Floats, y: Floats) -> Floats:
        """y·η − max(η, 0) − log(1 + exp(−|η|))."""
        size = np.abs(eta[0])
        value = (2 * y[0] - 1) * eta[0]
        value -= size
        value *= 0.5
        np.exp(np.negative(size, out=size), out=size)
        value -= np.log1p(size, out=size)
        return value

    def slope(self, eta: Floats) -> Floats:
        p = self.mean(eta)
        p *= 1 - p
        return p[None]

    def mean(self, eta: Floats) -> Floats:
        odds_against = np.negative(eta)
        with np.errstate(over="ignore"):
            np.exp(odds_against, out=odds_against)
        odds_against += 1
        return np.reciprocal(odds_against, out=odds_against)


class _OtherLink(Family):
    """A binary response, from the logs of its two probabilities and of their slope."""

    canonical = False

    @abstractmethod
    def _logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]: ...

    def mean(self, eta: Floats) -> Floats:
        return np.exp(self._logs(eta)[0])

    def log_likelihood(self, eta: Floats, y: Floats) -> Floats:
        yes, no, _ = self._logs(eta)
        return (y * yes + (1 - y) * no)[0]

    def slope(self, eta: Floats) -> Floats:
        return np.exp(self._logs(eta)[2])[None]

    def score(self, eta: Floats, y: Floats) -> Floats:
        yes, no, slope = self._logs(eta)
        return y * np.exp(slope - yes) - (1 - y) * np.exp(slope - no)

    def information(self, eta: Floats, y: Floats) -> Floats:
        """The expected information, as R's glm and statsmodels use."""
        yes, no, slope = self._logs(eta)
        return np.exp(2 * slope - yes - no)[None]

    def observed_information(self, eta: Floats, y: Floats) -> Floats:
        return (self.score(eta - 1e-5, y) - self.score(eta + 1e-5, y))[None] / 2e-5


class Probit(_OtherLink):
    def _logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        from scipy.special import log_ndtr

        return log_ndtr(eta), log_ndtr(-eta), _log_density(eta)

    def start(self, average: Floats, variance: Floats) -> Floats:
        from scipy.special import ndtri

        return np.clip(ndtri(np.clip(average, 0, 1)), -12, 12)


class Cloglog(_OtherLink):
    def _logs(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        bounded = np.clip(eta, -700, 10)
        rate = np.exp(bounded)
        return np.log(-np.expm1(-rate)), -rate, bounded - rate

    def start(self, average: Floats, variance: Floats) -> Floats:
        return np.log(-np.log1p(-np.clip(average, _NEVER, 1 - 1e-16)))


def _log_density(z: Floats) -> Floats:
    return -0.5 * z * z - 0.5 * float(np.log(2 * np.pi))


@dataclass(frozen=True)
class TruncatedNormal(Family):
    """The predictors are the mean before truncation, and the log of the scale."""

    lower: float
    upper: float
    predictors = 2
    modelled = 1
    canonical = False
    separates = False

    def mean(self, eta: Floats) -> Floats:
        return eta[:1] + np.exp(eta[1:]) * self._edges(eta)[1][0]

    def start(self, average: Floats, variance: Floats) -> Floats:
        return np.concatenate([average, 0.5 * np.log(np.maximum(variance, _NEVER))])

    def _edges(self, eta: Floats) -> tuple[Floats, list[Floats]]:
        """log Z, and (a^k φ(a) − b^k φ(b)) / Z for k from 0 to 3, where Z = Φ(b) − Φ(a)."""
        from scipy.special import log_ndtr

        a, b = (
            np.clip((bound - eta[0]) / np.exp(eta[1]), -1e6, 1e6)
            for bound in (self.lower, self.upper)
        )
        # Z is a difference, so take it in the tail where both terms are small.
        flip = a + b > 0
        near, far = log_ndtr(np.where(flip, -a, b)), log_ndtr(np.where(flip, -b, a))
        log_mass = near + np.log1p(-np.exp(far - near))
        at_a, at_b = np.exp(_log_density(a) - log_mass), np.exp(_log_density(b) - log_mass)
        return log_mass, [a**k * at_a - b**k * at_b for k in range(4)]

    def log_likelihood(self, eta: Floats, y: Floats) -> Floats:
        z = (y[0] - eta[0]) / np.exp(eta[1])
        return _log_density(z) - eta[1] - self._edges(eta)[0]

    def score(self, eta: Floats, y: Floats) -> Floats:
        scale, edges = np.exp(eta[1]), self._edges(eta)[1]
        z = (y[0] - eta[0]) / scale
        return np.stack([(z - edges[0]) / scale, z * z - 1 - edges[1]])

    def information(self, eta: Floats, y: Floats) -> Floats:
        scale, (m0, m1, m2, m3) = np.exp(eta[1]), self._edges(eta)[1]
        z = (y[0] - eta[0]) / scale
        location = (1 + m1 - m0 * m0) / scale**2
        mixed = (2 * z - m0 + m2 - m0 * m1) / scale
        spread = 2 * z * z + m3 - m1 - m1 * m1
        return np.array([[location, mixed], [mixed, spread]])


LINKS: dict[str, Family] = {"logit": Logistic(), "probit": Probit(), "cloglog": Cloglog()}
