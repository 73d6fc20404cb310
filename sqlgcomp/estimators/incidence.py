"""From hazards to risks (Aalen and Johansen 1978).

In a period, d is the competing event's hazard, and h is the outcome's among those without it. With
S_t the chance of reaching period t free of both,

    risk of the outcome = Σ S_t (1 − d_t) h_t        S_{t+1} = S_t (1 − d_t)(1 − h_t)
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from sqlgcomp.fitting import Floats


class _Arithmetic(Protocol):
    def __rsub__(self, number: float, /) -> Any: ...


Hazard = TypeVar("Hazard", bound=_Arithmetic)
"""An array, a `Quantity` or an SQL expression."""


class Incidence(NamedTuple):
    risks: Floats
    at_risk: Floats
    """S, with an event axis of length 1."""


def event_shares(hazards: Sequence[Hazard]) -> list[Hazard]:
    """From h and any d: the share of those at risk who have each event in the period."""
    h, *competing = hazards
    return [(1 - competing[0]) * h, competing[0]] if competing else [h]


def event_free(hazards: Sequence[Hazard]) -> Hazard:
    """From h and any d: the share of those at risk who have neither event in the period."""
    h, *competing = hazards
    return (1 - competing[0]) * (1 - h) if competing else 1 - h


def cumulative_incidence(shares: Floats, event: int = -2, time: int = -1) -> Incidence:
    """From each event's share of those at risk in each period. `event` and `time` are axes."""
    staying = np.roll(1 - shares.sum(axis=event, keepdims=True), 1, axis=time)
    np.moveaxis(staying, time, 0)[0] = 1
    at_risk = np.cumprod(staying, axis=time)
    return Incidence(np.cumsum(at_risk * shares, axis=time), at_risk)


def share(part: Floats, whole: Floats) -> Floats:
    """part / whole, and 0 where there is nobody."""
    return np.divide(part, whole, out=np.zeros(np.broadcast(part, whole).shape), where=whole > 0)
