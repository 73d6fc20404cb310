"""A fit as named arrays, which is how a checkpoint holds it."""

from typing import Any

import numpy as np

from sqlgcomp.engine.checkpoint import Arrays
from sqlgcomp.fitting.basis import Basis
from sqlgcomp.fitting.cox import CoxFit
from sqlgcomp.fitting.families import LINKS, Family
from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.logistic import LargeLogisticFit
from sqlgcomp.fitting.native import FitWithBread

_KINDS: dict[str, type[Fit]] = {"plain": Fit, "large": LargeLogisticFit, "cox": CoxFit}
_BASIS = "basis."
_LEFT_OUT = ("family", "basis", "inverses")


def pack(fit: Fit) -> Arrays | None:
    """None for a learner's fit, which cannot be stored as arrays."""
    stored_as = Fit if type(fit) is FitWithBread else type(fit)
    kind = next((name for name, kind in _KINDS.items() if stored_as is kind), None)
    parts = {name: x for name, x in vars(fit).items() if name not in _LEFT_OUT}
    parts |= {_BASIS + name: x for name, x in vars(fit.basis).items()} | {"kind": kind}
    return {name: np.asarray(x) for name, x in parts.items() if x is not None} if kind else None


def unpack(arrays: Arrays, family: Family) -> Fit:
    parts: dict[str, Any] = {name: x if x.ndim else x.item() for name, x in arrays.items()}
    kind = _KINDS[parts.pop("kind")]
    basis = {x.removeprefix(_BASIS): parts.pop(x) for x in arrays if x.startswith(_BASIS)}
    return kind(LINKS["cloglog"] if kind is CoxFit else family, Basis(**basis), **parts)


def same_estimate(stored: Arrays, fresh: Arrays) -> bool:
    """Whether a stored fit or simulation agrees with one that was made without replicates."""
    if "coefficients" in fresh:
        old, new = stored["coefficients"][:, 0], fresh["coefficients"][:, 0]
        if fresh["separated"].any():
            # Coefficients that have no finite value stop wherever the solver does.
            return old.shape == new.shape and bool(np.allclose(old, new, rtol=0.05, atol=1e-6))
    else:
        old, new = stored["sums"], fresh["sums"]
    return old.shape == new.shape and bool(np.allclose(old, new, rtol=1e-7, atol=1e-9))
