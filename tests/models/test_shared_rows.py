"""Fits that share a reading, or merge equal rows, give what separate fits to every row give."""

import pickle

import numpy as np
import pandas as pd
import pytest
import small_studies
import statsmodels.formula.api as smf
from statsmodels.api import families

from sqlgcomp.engine.limits import Limits
from sqlgcomp.fitting import merging
from sqlgcomp.fitting.batches import Batch, Places, Replicates
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.fitting.workspace import Workspace
from sqlgcomp.models import fitter

PAST = "V + lag(L) + lag(A)"
NICE = {
    "data": {"weight": "w"},
    "variables": {name: {"family": "binary", "model": PAST} for name in "LA"},
    "estimator": {"method": "nice", "simulations": 300},
}


@pytest.fixture
def designs_read(monkeypatch):
    designs, read = [], fitter.read

    def watched(cohort, values, rows, *design):
        designs.extend(design[:1])
        return read(cohort, values, rows, *design)

    monkeypatch.setattr(fitter, "read", watched)
    return designs


@pytest.fixture
def merging_always(monkeypatch):
    monkeypatch.setattr(merging, "_FEWEST_ROWS", 0)
    monkeypatch.setattr(merging, "_BATCH_ROWS", 3)


@pytest.mark.parametrize("room", [0, 10**8])
@pytest.mark.parametrize("fewest_merged", [0, 10**9])
def test_one_read_serves_two_models(designs_read, monkeypatch, room, fewest_merged):
    monkeypatch.setattr(Limits, "spool_memory", room)
    monkeypatch.setattr(merging, "_FEWEST_ROWS", fewest_merged)
    frame = small_studies.cohort(600)
    found = small_studies.run(frame, **NICE).coefficients
    assert len(designs_read) == 2
    later = frame.join(frame.groupby("id")[["L", "A"]].shift().add_prefix("last_")).query("t > 0")
    for name in "LA":
        formula = f"{name} ~ V + last_L + last_A"
        expected = smf.glm(formula, later, family=families.Binomial(), freq_weights=later.w).fit()
        small_studies.assert_close(small_studies.pick(found, model=name), expected.params, 1e-7)


@pytest.mark.parametrize(("room", "reads"), [(10**8, 5), (0, 10)])
def test_rows_wait_for_the_sandwich_if_there_is_room(designs_read, monkeypatch, room, reads):
    """Three periods take three fits of the event, and two of a pseudo-outcome."""
    monkeypatch.setattr(Limits, "spool_memory", room)
    small_studies.run(small_studies.cohort(), inference={"method": "sandwich"})
    assert len(designs_read) == reads


@pytest.mark.parametrize("outcome", [{}, {"fitter": "firth"}, small_studies.MULTISTATE])
def test_merging_changes_no_table(request, monkeypatch, outcome):
    frame = small_studies.cohort(600, outcome.get("type", "survival"))
    plain = small_studies.run(frame, outcome=outcome, **NICE)
    request.getfixturevalue("merging_always")
    tallied, tallies = [], merging.MergedRows.tallies
    watched = staticmethod(lambda batch: tallied.append(len(batch)) or tallies(batch))
    monkeypatch.setattr(merging.MergedRows, "tallies", watched)
    found = small_studies.run(frame, outcome=outcome, **NICE)
    assert sum(tallied) == 8 + 8 + 4
    for name in ("estimates", "coefficients", "models", "calibration"):
        pd.testing.assert_frame_equal(found.tables[name], plain.tables[name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(("columns", "rows"), [(3, 5), (6, 5), (9, 400)])
def test_merged_rows_equal_grouped_sums(tmp_path, merging_always, columns, rows):
    """A design's number takes 24 or 48 bits. With 72, the rows are left as they are."""
    random = np.random.default_rng(0)
    designs = np.vstack([[-128] * columns, [127] * columns, random.integers(-99, 99, (3, columns))])
    x, (y, weight) = 1.0 * designs[random.integers(5, size=400)], random.random((2, 400))
    whole = Batch(x, y[:, None], Places("y"), weight, np.arange(400))
    found = merging.merged(
        Rows(Replicates(Workspace(10**8, tmp_path, 1)), whole.pieces(90), columns)
    )
    assert found.count == rows
    for batch in found if rows < 400 else ():
        counts, sums = found.tallies(batch)
        for index, design in enumerate(batch.design[:, 1:] + found.centre):
            own = np.isclose(x, design).all(axis=1)
            ours = (
                counts[index],
                batch.weight[index],
                *(z.take("y")[index, 0] for z in (sums, batch)),
            )
            mean = np.average(y[own], weights=weight[own])
            assert ours == pytest.approx([own.sum(), weight[own].sum(), y[own].sum(), mean])


def test_a_regression_can_be_sent_to_a_worker_without_its_cohort(monkeypatch):
    sent, fit = [], fitter.Fitter.fit

    def watched(self, regression):
        sent.append(pickle.loads(pickle.dumps(regression)))
        return fit(self, regression)

    monkeypatch.setattr(fitter.Fitter, "fit", watched)
    small_studies.run(small_studies.cohort(), estimator={"method": "baseline"})
    assert [x.name for x in sent[0].design.columns] == ["A", "L"]
