"""The bootstrap's weights, from the database into a table that every fit and mean looks up."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.replicates import replicate_weights
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.fitting.batches import Replicates
from sqlgcomp.fitting.workspace import UnitTable, Workspace

_AT_ONCE = 1_000_000


def draw_replicates(cohort: Cohort, workspace: Workspace) -> Replicates:
    inference, database = cohort.study.inference, cohort.database
    if inference.method != "bootstrap":
        return Replicates(workspace)
    count = inference.replicates + 1
    if database.spreads:
        drawn = step("models/packed_weights", weights=replicate_weights(cohort, range(1, count)))
        with database.monitor.stage("Resampling"):
            cohort.packed_weights = database.create(database.new_name("packed_weights"), drawn)
        return Replicates(workspace, count, units=cohort.units)
    table = UnitTable(workspace, (cohort.units, count), np.uint8)
    for part in table.parts():
        part[:, 0] = 1
    queries = list(_queries(cohort))
    with (
        database.monitor.stage("Resampling", len(queries)) as advance,
        closing(database.in_parallel(queries)) as results,
    ):
        for result in results:
            for batch in result.to_batches(_AT_ONCE // 16):
                replicate, unit, times = (array.to_numpy() for array in batch.columns)
                with table.open() as copies:
                    copies.reshape(-1)[unit * table.width + replicate] = times
            advance(1)
    return Replicates(workspace, count, table, cohort.units)


def _queries(cohort: Cohort) -> Iterator[Step]:
    """A few units at a time, as the table is laid out; but a multinomial draw needs them all."""
    inference, units = cohort.study.inference, range(cohort.units)
    replicates = range(1, inference.replicates + 1)
    if inference.resampling == "multinomial":
        size = max(_AT_ONCE // len(units), 1)
        for start in range(0, len(replicates), size):
            yield replicate_weights(cohort, replicates[start : start + size])
    else:
        size = max(_AT_ONCE // len(replicates), 1)
        for start in range(0, len(units), size):
            yield replicate_weights(cohort, replicates, units[start : start + size])
