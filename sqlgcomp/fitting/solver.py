"""Maximise many concave objectives at once, each pass over the rows serving all of them."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from sqlgcomp.fitting import Flags, Floats, Integers

# Objectives are per unit of weight and parameters are orthonormal, so these are absolute. The
# measure is Newton's decrement, g' H⁻¹ g: twice the gain that is left to make.
_CONVERGED = 1e-15
_AT_THE_LIMIT = 1e-12
FLAT = 1e-14
_MOST_PASSES = 200
# A replicate that needs over a dozen passes is nearly always separated, and converges slowly.
_ROUGH_PASSES, _MOST_QUICK_PASSES = 12, 50
# These are lengths of steps, and so root mean squares of the change in the linear predictor.
_LONGEST_STEP, _SHORTEST_STEP = 1.0, 1e-7


class Objective(Protocol):
    """`problems` says which problem each row of `theta` belongs to."""

    def gradient(self, theta: Floats, problems: Integers, rough: bool) -> Floats:
        """A `rough` gradient may be summed in single precision."""

    def evaluate(self, theta: Floats, problems: Integers) -> tuple[Floats, Floats, Floats]:
        """The value, the gradient and the information."""


class Solution(NamedTuple):
    theta: Floats
    converged: Flags
    inverse: Floats
    """The inverse of the information."""
    last_step: Floats
    """Nearly 0 at a maximum. Under separation it stays large, and shows which way the fit runs."""

    @property
    def drift(self) -> Floats:
        """`last_step`, and any way in which the fit has already run so far that no step is left."""
        return self.last_step + beyond_reach(self.theta, self.inverse)


def beyond_reach(theta: Floats, inverse: Floats) -> Floats:
    """The part of `theta` in the directions where the objective is flat."""
    # The inverse is at its bound in just those directions, and a few products leave them alone.
    for _ in range(4):
        theta = _times(inverse, theta) * FLAT
    return theta


def invert(information: Floats) -> Floats:
    """The inverse, made positive and bounded so that a flat direction gives no wild step."""
    return np.matmul(*inverse_factors(information))


def inverse_factors(information: Floats) -> tuple[Floats, Floats]:
    """Two matrices whose product is `invert`'s."""
    values, vectors = np.linalg.eigh(information)
    scaled = vectors / np.maximum(np.abs(values), FLAT)[..., None, :]
    return scaled, np.swapaxes(vectors, -1, -2)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _dot(left: Floats, right: Floats) -> Floats:
    return np.einsum("mi,mi->m", left, right)


def newton(objective: Objective, start: Floats, problems: Integers) -> Solution:
    count, size = start.shape
    inverse = np.zeros((count, size, size))

    def steps(theta: Floats, places: Integers) -> tuple[Floats, Floats, Floats]:
        value, gradient, information = objective.evaluate(theta, problems[places])
        with np.errstate(all="ignore"):
            finite = np.isfinite(value + gradient.sum(axis=1) + information.sum(axis=(1, 2)))
            inverse[places[finite]] = invert(information[finite])
            return np.where(finite, value, np.nan), gradient, _times(inverse[places], gradient)

    theta, converged, last_step = ascend(steps, start)
    return Solution(theta, converged, inverse, last_step)


def ascend(
    steps: Callable[[Floats, Integers], tuple[Floats, Floats, Floats]], start: Floats
) -> tuple[Floats, Flags, Floats]:
    """Newton's method, halving any step that loses ground. It ends as `Solution` does.

    `steps` takes parameters and their places in `start`. It gives the value, which is NaN if
    anything overflowed, the gradient and Newton's step.
    """
    theta, step = start.copy(), np.zeros_like(start)
    best, converged = np.full(len(start), -np.inf), np.zeros(len(start), bool)
    active = np.arange(len(start))
    for passes in range(_MOST_PASSES):
        value, gradient, full = steps(theta[active] + step[active], active)
        gained = value >= best[active] - 1e-12 * (1 + np.abs(value))
        step[active[~gained]] /= 2
        moved, gradient = active[gained], gradient[gained]
        theta[moved] += step[moved]
        taken = np.linalg.norm(step[moved], axis=1)
        best[moved], step[moved] = value[gained], full[gained]
        decrement, length = _dot(step[moved], gradient), np.linalg.norm(step[moved], axis=1)
        # Under separation the steps never shrink, though the probabilities reach their limits.
        running_off = (decrement < _AT_THE_LIMIT) & (length > taken / 2) & (passes > 0)
        converged[moved] = (decrement < _CONVERGED) | running_off
        reach = np.maximum(10, np.linalg.norm(theta[moved], axis=1))
        step[moved] *= (reach / np.maximum(length, reach))[:, None]
        active = active[~converged[active]]
        if not len(active):
            break
    return theta + step, converged, step


class _Bfgs:
    """Inverse informations, as first guesses and the corrections that each step has made to them.

    They are applied by the two-loop recursion of L-BFGS, so no problem needs its own matrix.
    """

    def __init__(self, first_guess: Callable[[Floats, Integers], Floats], count: int) -> None:
        self._first_guess, self._count = first_guess, count
        self._history: list[tuple[Floats, Floats]] = []

    def learn(self, active: Integers, step: Floats, fall: Floats) -> None:
        """The gradients of the `active` problems fell by so much over a step."""
        curvature = _dot(step, fall)
        root = np.sqrt(np.where(curvature > 0, curvature, np.inf))[:, None]
        steps, falls = np.zeros((2, self._count, step.shape[1]))
        steps[active], falls[active] = step / root, fall / root
        self._history.append((steps, falls))

    def step(self, active: Integers, gradient: Floats) -> Floats:
        own = slice(None) if len(active) == self._count else active
        step, parts = gradient.copy(), []
        for steps, falls in ((s[own], f[own]) for s, f in reversed(self._history)):
            along = _dot(steps, step)
            step -= along[:, None] * falls
            parts.append((steps, falls, along))
        step = self._first_guess(step, active)
        for steps, falls, along in reversed(parts):
            step += (along - _dot(falls, step))[:, None] * steps
        return step


def from_nearby(
    objective: Objective,
    solved: Solution,
    neighbours: Integers,
    problems: Integers,
    tolerance: float,
) -> tuple[Floats, Flags]:
    """Solve problems from gradients alone, each from its neighbour's place in `solved`.

    BFGS corrects the neighbour's inverse information as it goes. It gives up on a problem that is
    slow to settle.
    """

    def first_guess(gradient: Floats, active: Integers) -> Floats:
        own, step = neighbours[active], np.empty_like(gradient)
        for neighbour in np.unique(own):
            step[own == neighbour] = gradient[own == neighbour] @ solved.inverse[neighbour]
        return step

    theta, bfgs = solved.theta[neighbours], _Bfgs(first_guess, len(problems))
    converged, active = np.zeros(len(problems), bool), np.arange(len(problems))
    gradient = objective.gradient(theta, problems, True)
    first = None
    for passes in range(1, _MOST_QUICK_PASSES):
        step = bfgs.step(active, gradient)
        decrement = _dot(step, gradient)
        first = decrement if first is None else first
        theta[active] += step
        converged[active] = decrement < tolerance
        going = (decrement >= tolerance) & (decrement <= 10 * first)
        if not going.any():
            break
        active, step, before, first = active[going], step[going], gradient[going], first[going]
        gradient = objective.gradient(theta[active], problems[active], passes < _ROUGH_PASSES)
        with np.errstate(all="ignore"):
            bfgs.learn(active, step, before - gradient)
    return theta, converged


def approach(
    gradient_at: Callable[[Floats, Integers, bool], Floats],
    start: Floats,
    curvature: Floats,
    noise: float,
) -> tuple[Floats, Flags]:
    """BFGS from afar, to a point that Newton's method need only confirm; and whether it got there.

    `gradient_at` takes parameters, their places in `start`, and whether to use double precision.
    That takes over once steps are shorter than the `noise` of single precision.
    Each problem's information at the start is its `curvature` times the identity.
    """
    bfgs = _Bfgs(lambda gradient, active: gradient / curvature[active, None], len(start))
    theta, arrived = start.copy(), np.ones(len(start), bool)
    for double, tolerance in ((False, noise), (True, _SHORTEST_STEP)):
        active = np.flatnonzero(arrived)
        step = before = np.zeros_like(theta[active])
        for passes in range(_MOST_QUICK_PASSES):
            if not len(active):
                break
            gradient = gradient_at(theta[active], active, double)
            if passes:
                bfgs.learn(active, step, before - gradient)
            step = bfgs.step(active, gradient)
            length = np.linalg.norm(step, axis=1)
            step *= (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None]
            theta[active] += step
            arrived[active] = length < tolerance
            going = length >= tolerance
            active, step, before = active[going], step[going], gradient[going]
    return theta, arrived
