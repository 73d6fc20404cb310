"""From the database to the fitter: rows as batches of numbers."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from sqlgcomp.cohort.cohort import UNIT, Cohort
from sqlgcomp.engine.steps import Step, step
from sqlgcomp.fitting.rows import Batch
from sqlgcomp.fitting.workspace import Floats
from sqlgcomp.language.tree import TRUE, ZERO, Expr, Sql, column, sql


def following(time: int, tree: Expr) -> Expr:
    """On a row of period `time`: `tree` in the person's next row, or 0 where there is none."""
    return tree if tree.op == "literal" else Expr("following", (tree,), time)


def read(
    cohort: Cohort,
    values: Iterable[Expr],
    rows: Expr,
    design: Sequence[Expr] = (),
    sampled: bool = False,
) -> Iterator[Batch]:
    """The rows that meet a condition. Where `values` look ahead, they are those of one period."""
    keys = list(dict.fromkeys(values))
    trees = list(dict.fromkeys([*design, *keys]))
    condition, *plain = cohort.table.plain([rows, *trees])
    relation, plain = _with_next_rows(cohort, condition, plain, sampled)
    query = _select(cohort, plain, relation, condition, sampled)
    if design and cohort.study.inference.method == "bootstrap":
        query = step("in_order", rows=Sql(query.text))
    for batch in cohort.database.stream(query, len(design) + len(keys)):
        columns = dict(zip(trees, batch.columns[2:], strict=True))
        yield Batch(
            _matrix([columns[tree] for tree in design], batch.num_rows),
            _matrix([columns[tree] for tree in keys], batch.num_rows),
            {key: place for place, key in enumerate(keys)},
            batch.column(0).to_numpy(),
            batch.column(1).to_numpy().astype(np.intp),
        )


def read_over_time(cohort: Cohort, values: Iterable[Expr]) -> Iterator[Batch]:
    """First rows with only time advanced. `values` are by person, time and column."""
    keys, periods = list(dict.fromkeys(values)), cohort.horizon
    plain = cohort.table.plain(keys)
    relation = step("advance_time", periods=cohort.table.relation, horizon=periods).relation
    places = {key: place for place, key in enumerate(keys)}
    left = np.empty((0, len(keys) + 2))
    for batch in cohort.database.stream(_select(cohort, plain, relation), len(keys)):
        rows = np.concatenate([left, _matrix(batch.columns, batch.num_rows)])
        whole, left = np.split(rows, [len(rows) - len(rows) % periods])
        if len(whole):
            people = whole.reshape(-1, periods, whole.shape[1])
            weight, unit = people[:, 0, 0], people[:, 0, 1].astype(np.intp)
            yield Batch(people[:, 0, :0], people[:, :, 2:], places, weight, unit)


def _select(
    cohort: Cohort, trees: Sequence[Expr], relation: Sql, rows: Expr = TRUE, sampled: bool = False
) -> Step:
    """A row's weight, its unit, and then `trees`."""
    chosen = [cohort.weight(sampled), UNIT, *trees]
    values = {f"number_{index}": tree for index, tree in enumerate(chosen)}
    return step("select", values=values, relation=relation, condition=rows)


def _matrix(columns: Sequence[pa.Array], rows: int) -> Floats:
    values = np.empty((len(columns), rows))
    for target, source in zip(values, columns, strict=True):
        target[:] = source.to_numpy(zero_copy_only=False)
    return values.T


def _with_next_rows(
    cohort: Cohort, rows: Expr, trees: list[Expr], sampled: bool
) -> tuple[Sql, list[Expr]]:
    ahead: dict[str, Expr] = {}
    times: set[int] = set()

    def renamed(node: Expr) -> Expr | None:
        if node.op != "column":
            return None
        ahead[f"next_{node.value}"] = node
        return column(f"next_{node.value}", node.kind)

    def joined(node: Expr) -> Expr | None:
        if node.op != "following":
            return None
        times.add(node.value)
        return sql("coalesce({0}, {1})", node.args[0].rewrite(renamed), ZERO)

    trees = [tree.rewrite(joined) for tree in trees]
    if not ahead:
        return cohort.rows(sampled), trees
    query = step(
        "with_next_rows",
        rows=cohort.rows(sampled),
        condition=rows,
        periods=cohort.table.relation,
        values=ahead,
        time=times.pop(),
    )
    return query.relation, trees
