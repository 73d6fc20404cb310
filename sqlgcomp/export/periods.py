"""Each person-period's inverse probability weights, for people who fit their own models."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.cohort.data_warnings import data_warnings
from sqlgcomp.diagnostics.weight_checks import check_weights
from sqlgcomp.engine.checkpoint import Checkpoint
from sqlgcomp.engine.database import Database
from sqlgcomp.errors import StudyError
from sqlgcomp.estimation import BoundMethod
from sqlgcomp.fitting import Floats
from sqlgcomp.language.tree import PERSON, TIME, Expr, Sql, column
from sqlgcomp.study import Study
from sqlgcomp.study.method_checks import method_checks
from sqlgcomp.study.sections import WEIGHTING, Method
from sqlgcomp.weights.models import FittedWeights
from sqlgcomp.weights.people import People
from sqlgcomp.weights.product import Weight


def weighting_method(study: Study) -> Method:
    """The first of the study's methods that weights, or else `ipw` if the study could run it."""
    method: Method = next((x for x in study.estimator.methods if x in WEIGHTING), "ipw")
    if problems := list(method_checks(study.under(method))):
        raise StudyError("\n".join([f"--weights writes the weights of `{method}`.", *problems]))
    return method


def add_weights(cohort: Cohort, method: Method) -> dict[str, Expr]:
    """Fit the weights' models alone, and add a column to the table. Returns it, by intervention."""
    monitor = cohort.monitor
    monitor.warn(*data_warnings(cohort))
    whole = cohort.under(method)
    whole.study = whole.study.model_copy(update={"sampling": None})
    bound = BoundMethod(whole)
    assert bound.estimator.weight_models
    with bound.workspace() as workspace, bound.fitting(workspace, Checkpoint()) as (fitter, _):
        weights = bound.estimator.weight_models.fit(fitter, [])
        columns = {name: column(f"ipw_{arm}") for arm, name in enumerate(weights.by_name)}
        with monitor.stage("Weighting"):
            monitor.warn(*check_weights(bound.cohort, weights).warnings)
            loaded = _load(cohort.database, weights, list(columns.values()))
    # Stored, since this join and the sort for the file do not fit in memory together.
    cohort.table.apply("cohort/with_row_weights", weights=loaded, columns=list(columns.values()))
    cohort.database.drop(loaded)
    return columns


def _load(database: Database, weights: FittedWeights, columns: Sequence[Expr]) -> Sql:
    """A table of the person, the time and each W. It is never whole in Python's memory."""
    keys = [(PERSON.value, pa.int64()), (TIME.value, pa.int64())]
    schema = pa.schema([*keys, *((x.value, pa.float64()) for x in columns)])
    tiles = weights.panel.map(partial(_of_tile, list(weights.by_name.values())))
    batches = (
        pa.record_batch(list(x), schema=schema)
        for x in _joined(tiles, database.batch_rows(len(schema)))
    )
    rows = pa.RecordBatchReader.from_batches(schema, batches)
    return database.load(database.new_name("row_weights"), rows)


def _of_tile(weights: Sequence[Weight], people: People) -> Floats:
    """By column and row. A row that is censored, or has departed from a rule, keeps its 0."""
    keys = [rows.take([PERSON, TIME]).T for rows in people.periods()]
    values = [np.zeros((len(weights), x.shape[1])) for x in keys]
    for arm, weight in enumerate(weights):
        for period in weight.through(people):
            own = values[period.time - 1][arm]
            own[period.who[period.follows]] = period.weights[period.follows, 0]
    return np.vstack([np.hstack(keys), np.hstack(values)])


def _joined(tiles: Iterable[Floats], rows: int) -> Iterator[Floats]:
    """In runs of about so many rows, since Spark makes a table of each batch that it is sent."""
    waiting: list[Floats] = []
    for tile in tiles:
        waiting.append(tile)
        if sum(x.shape[1] for x in waiting) >= rows:
            yield np.hstack(waiting)
            waiting = []
    if waiting:
        yield np.hstack(waiting)
