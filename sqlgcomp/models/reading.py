"""From the database to the fitter: rows as batches of numbers."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from sqlgcomp.cohort.cohort import UNIT, Cohort
from sqlgcomp.engine.steps import Step, select, step
from sqlgcomp.fitting import Floats
from sqlgcomp.fitting.batches import Batch, Places
from sqlgcomp.fitting.spread import Spread
from sqlgcomp.language.tree import PERSON, TRUE, ZERO, Expr, Sql, column, sql

_WIDE = 100
Decode = Callable[[Iterable[pa.RecordBatch]], Iterator[Batch]]


def in_next_row(time: int, tree: Expr) -> Expr:
    """For a row of period `time`: `tree` in the person's next row, or any number if none."""
    return tree if tree.op == "literal" else Expr("next_row", (tree,), time)


def read(
    cohort: Cohort,
    values: Iterable[Expr],
    rows: Expr,
    design: Sequence[Expr] = (),
    sampled: bool = False,
    by_person: bool = False,
) -> Iterable[Batch]:
    """The rows that meet a condition, which must be one period's if `values` read the next row.

    With `by_person`, `values` must hold the person, all of whose rows are then in one batch.
    """
    keys = list(dict.fromkeys(values))
    trees = list(dict.fromkeys([*design, *keys]))
    condition, *plain = cohort.table.over_columns([rows, *trees])
    relation, plain = _with_next_rows(cohort, condition, plain, sampled)
    query = _select(cohort, plain, _weighed(cohort, relation), condition, sampled)
    if by_person:
        query = step("engine/by_person", rows=Sql(query.text))
    elif design and cohort.study.inference.method == "bootstrap" and not cohort.database.spreads:
        query = step("engine/in_order", rows=Sql(query.text))
    places, replicates = Places(keys), _packed(cohort)

    def last_start(batch: pa.RecordBatch) -> int:
        people = batch.column(2 + trees.index(PERSON)).to_numpy()
        return int(np.argmax(people == people[-1]))

    def decode(batches: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
        for batch in _whole_people(batches, last_start) if by_person else batches:
            columns = dict(zip(trees, batch.columns[2:], strict=False))
            yield Batch(
                _matrix([columns[tree] for tree in design], batch.num_rows),
                _matrix([columns[tree] for tree in keys], batch.num_rows),
                places,
                # A view would keep the whole of Arrow's batch alive.
                batch.column(0).to_numpy().copy(),
                batch.column(1).to_numpy().astype(np.intp),
                _unpacked(batch.columns[-1], replicates) if replicates else None,
            )

    return _fetch(cohort, query, len(design) + len(keys), decode)


def read_over_time(cohort: Cohort, values: Iterable[Expr], first: Expr) -> Iterable[Batch]:
    """The `first` rows, with only time advanced. A batch's values are by person, time and key."""
    keys, periods = list(dict.fromkeys(values)), cohort.horizon
    condition, *plain = cohort.table.over_columns([first, *keys])
    relation = advance_time(cohort, _weighed(cohort, cohort.table.relation), condition)
    places, replicates = Places(keys), _packed(cohort)

    def decode(batches: Iterable[pa.RecordBatch]) -> Iterator[Batch]:
        for batch in _whole_people(batches, lambda batch: len(batch) - len(batch) % periods):
            people = _matrix(batch.columns[: len(keys) + 2], len(batch))
            people = np.ascontiguousarray(people).reshape(-1, periods, len(keys) + 2)
            weight, unit = people[:, 0, 0], people[:, 0, 1].astype(np.intp)
            copies = _unpacked(batch.columns[-1][::periods], replicates) if replicates else None
            yield Batch(people[:, 0, :0], people[:, :, 2:], places, weight, unit, copies)

    return _fetch(cohort, _select(cohort, plain, relation), len(keys), decode)


def advance_time(cohort: Cohort, rows: Sql, first: Expr) -> Sql:
    query = step("models/advance_time", periods=rows, condition=first, horizon=cohort.horizon)
    return query.relation


def _fetch(cohort: Cohort, query: Step, width: int, decode: Decode) -> Iterable[Batch]:
    database = cohort.database
    if database.spreads:
        return Spread(database.spread(query, width + _packed(cohort)), decode)
    return decode(database.stream(query, width))


def _select(
    cohort: Cohort, trees: Sequence[Expr], relation: Sql, rows: Expr = TRUE, sampled: bool = False
) -> Step:
    """A row's weight, its unit, `trees`, and any packed weights."""
    chosen = [cohort.weight(sampled), UNIT, *trees] + [column("drawn")] * bool(_packed(cohort))
    values = {f"number_{index}": tree for index, tree in enumerate(chosen)}
    return select(relation, values, rows)


def _weighed(cohort: Cohort, rows: Sql) -> Sql:
    weights = cohort.packed_weights
    return step("models/with_weights", rows=rows, weights=weights).relation if weights else rows


def _packed(cohort: Cohort) -> int:
    """How many replicates' weights travel with the rows."""
    return cohort.study.inference.replicates + 1 if cohort.packed_weights else 0


def _unpacked(drawn: pa.ListArray, replicates: int) -> NDArray[np.uint8]:
    copies, entries = np.zeros((len(drawn), replicates), np.uint8), drawn.flatten().to_numpy()
    rows = np.repeat(np.arange(len(drawn)), drawn.value_lengths().fill_null(0).to_numpy())
    copies[:, 0], copies[rows, entries // 256] = 1, entries % 256
    return copies


def _whole_people(
    batches: Iterable[pa.RecordBatch], cut: Callable[[pa.RecordBatch], int]
) -> Iterator[pa.RecordBatch]:
    """The rows from `cut` on may go on in the next batch, so they wait for it."""
    left: list[pa.RecordBatch] = []
    for batch in batches:
        joined = pa.Table.from_batches([*left, batch]).combine_chunks().to_batches()[0]
        end = cut(joined)
        left = [joined[end:]] if end < len(joined) else []
        if end:
            yield joined[:end]
    yield from left


def _matrix(columns: Sequence[pa.Array], rows: int) -> Floats:
    values = np.empty((len(columns), rows))
    for target, source in zip(values, columns, strict=True):
        target[:] = source.to_numpy(zero_copy_only=False)
    return values.T


def _with_next_rows(
    cohort: Cohort, rows: Expr, trees: list[Expr], sampled: bool
) -> tuple[Sql, list[Expr]]:
    next_values: dict[str, Expr] = {}
    times: set[int] = set()
    wanted = {x for tree in trees for y in tree.walk() if y.op == "next_row" for x in y.columns}
    # A wide join outgrows the memory, and most of so many columns are the same in both rows.
    same = cohort.constant(wanted) if len(wanted) > _WIDE else set()

    def renamed(node: Expr) -> Expr | None:
        if node.op != "column" or node in same:
            return None
        next_values[f"next_{node.value}"] = node
        return column(f"next_{node.value}", node.kind)

    def joined(node: Expr) -> Expr | None:
        if node.op != "next_row":
            return None
        times.add(node.value)
        return sql("coalesce({0}, {1})", node.args[0].rewrite(renamed), ZERO)

    trees = [tree.rewrite(joined) for tree in trees]
    if not next_values:
        return cohort.rows(sampled), trees
    query = step(
        "models/with_next_rows",
        rows=cohort.rows(sampled),
        condition=rows,
        periods=cohort.table.relation,
        values=next_values,
        time=times.pop(),
    )
    return query.relation, trees
