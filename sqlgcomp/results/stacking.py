"""The tables of several analyses, one below another."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sqlgcomp.errors import SqlgcompError
from sqlgcomp.results.rare_labels import KEY
from sqlgcomp.results.result import Result
from sqlgcomp.results.summary import where
from sqlgcomp.results.tables import concatenated, labelled
from sqlgcomp.study.variants import MAIN


@dataclass(frozen=True)
class Labelled:
    """Tables, with the places of the labels in them that few people hold."""

    tables: dict[str, pd.DataFrame]
    rare_labels: Sequence[Mapping[str, Any]]

    def under(self, column: str, label: str) -> "Labelled":
        """Each table that has groups gains a column, before `group`."""
        grouped = {k: labelled(x, column, label) for k, x in self.tables.items() if "group" in x}
        return Labelled(self.tables | grouped, self.rare_labels)


def stacked(parts: Sequence[Labelled], column: str) -> Labelled:
    """A table that lacks `column` is the same in all the parts, and is taken from the first."""
    tables: dict[str, list[pd.DataFrame]] = {}
    rare = []
    for part in parts:
        for name, table in part.tables.items():
            above = tables.setdefault(name, [])
            if column in table or not above:
                shift, own = (
                    sum(map(len, above)),
                    (x for x in part.rare_labels if x["table"] == name),
                )
                rare += [{**place, "row": place["row"] + shift} for place in own]
                above.append(table)
    return Labelled({name: concatenated(own) for name, own in tables.items()}, rare)


def with_variants(
    main: Result, outcomes: Mapping[str, Result | SqlgcompError], warnings: Sequence[str]
) -> Result:
    """The main result, with the table and the record of its variants."""
    results = {name: x for name, x in outcomes.items() if isinstance(x, Result)}
    parts = [_contrasts_of(name, result) for name, result in {MAIN: main, **results}.items()]
    together = stacked(parts, "variant")
    table, rare = together.tables["variants"], [*main.run.get(KEY, ()), *together.rare_labels]
    first = [name for name in ("variant", "by", "group") if name in table]
    record = {
        name: {"error": None, "status": 0}
        if isinstance(outcome, Result)
        else {"error": str(outcome), "status": outcome.status}
        for name, outcome in outcomes.items()
    }
    tables = {**main.tables, "variants": table[[*first, *table.columns.drop(first)]]}
    run = {**main.run, "warnings": list(warnings), "variants": record}
    return Result(tables, run | ({KEY: rare} if rare else {}), results)


def _contrasts_of(name: str, result: Result) -> Labelled:
    table, by = result.contrasts, result.run["study"]["estimator"]["by"]
    # Two variants may have groups of the same name, of different columns.
    table = labelled(table, "by", by) if "group" in table and "by" not in table else table
    rare = []
    for place in (x for x in result.run.get(KEY, ()) if x["table"] == "estimates"):
        labels = result.estimates.iloc[place["row"]].filter(["by", place["column"]])
        if len(rows := where(table, **{str(k): x for k, x in labels.items()}).index):
            rare.append({**place, "table": "variants", "row": int(rows[0])})
    return Labelled({"variants": labelled(table, "variant", name)}, rare)
