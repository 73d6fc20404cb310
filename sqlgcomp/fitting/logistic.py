"""The logistic arithmetic in which a bootstrap spends most of its time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sqlgcomp.fitting.fit import Fit
from sqlgcomp.fitting.rows import Batch, Rows
from sqlgcomp.fitting.workspace import Floats, Integers

_TOGETHER = 64
# Single precision is over twice as quick. A tile's sum is then off by about 1e-6 standard errors,
# well inside a replicate's tolerance, and the tiles are added in double precision.
WORTH_SINGLE = 10_000


@dataclass(frozen=True, eq=False)
class LargeLogisticFit(Fit):
    """Replicates predict in single precision. The estimate itself never does."""

    def mean(self, design: Floats, response: int, replicates: Integers) -> Floats:
        if len(replicates) == 1:
            return super().mean(design, response, replicates)
        beta = self.coefficients[response, replicates, 0]
        # Centred, so that a column such as a calendar year keeps its digits.
        centre = self.basis.centre
        work = (design - centre).astype(np.float32) @ (-beta[:, 1:].T).astype(np.float32)
        work -= (beta[:, 1:] @ centre + beta[:, 0]).astype(np.float32)
        np.exp(work, out=work)
        work += 1
        means = np.reciprocal(work, out=work).astype(float)[None]
        if replicates[0] == 0:
            means[:, :, :1] = super().mean(design, response, replicates[:1])
        return means


def expected_sums(rows: Rows, beta: Floats, replicates: Integers) -> Floats:
    """Σ w·x / (1 + exp(−xβ)) for each row of `beta`, under its replicate's weights."""
    precision: Any = np.float32 if rows.count >= WORTH_SINGLE else np.float64
    against = (-beta).astype(precision)
    # Beyond 60 lie subnormal numbers, which are very slow.
    extreme = abs(beta[:, 0]) + abs(beta[:, 1:]) @ (rows.highest - rows.lowest) > 60

    def sums(batch: Batch) -> list[Floats]:
        assert batch.copies is not None
        design = batch.design.T.astype(precision)
        weighted = (batch.design * batch.weight[:, None]).astype(precision)
        copies = np.ascontiguousarray(batch.copies.T).astype(precision)
        totals = np.empty(beta.shape)
        for start in range(0, len(beta), _TOGETHER):
            some = slice(start, start + _TOGETHER)
            work = against[some] @ design
            if extreme[some].any():
                np.minimum(work, 60, out=work)
            np.exp(work, out=work)
            work += 1
            totals[some] = np.divide(copies[replicates[some]], work, out=work) @ weighted
        return [totals]

    return rows.total(sums, _TOGETHER)[0]
