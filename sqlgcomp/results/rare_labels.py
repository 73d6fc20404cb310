"""Levels that few people hold have their names in the tables, and never in the record or report.

So the record says only where such a label first stands, and what to call it instead.
"""

from collections.abc import Sequence

from sqlgcomp.cohort.cohort import Cohort
from sqlgcomp.errors import spelled
from sqlgcomp.estimators.trajectories import public_names
from sqlgcomp.models.fitter import Fitted
from sqlgcomp.results.summary import Keys, Tables

KEY = "rare_labels"


def find_rare_labels(cohort: Cohort, fits: Sequence[Fitted], tables: Tables) -> Keys:
    """What to add to the record of a run."""
    public, regressions = cohort.public_name, [fit.regression for fit in fits]
    columns = {x.name: x for each in regressions for x in each.design.columns if x.levels}
    states = {spelled(x): public(cohort.outcome, x) for x in cohort.states}
    variables = public_names(cohort)
    responses = {
        level: alias[len(name) + 1 : -1]
        for name, level in {(x.model.name, y) for x in regressions for y in x.response.labels if y}
        if (alias := variables.get(f"{name}[{level}]")) and alias != f"{name}[{level}]"
    }
    aliases = {
        ("estimates", "group"): {spelled(x): public(cohort.grouping, x) for x in cohort.groups},
        ("estimates", "state"): states,
        ("coefficients", "term"): {name: x.named(public) for name, x in columns.items()},
        ("models", "response_level"): responses,
        ("natural_course", "variable"): variables,
    }
    found = []
    for (table, column), names in aliases.items():
        rare = {label: alias for label, alias in names.items() if alias != label}
        for row, label in enumerate(tables[table].get(column, ())) if rare else ():
            if label in rare:
                found.append({"table": table, "column": column, "row": row, "as": rare.pop(label)})
    return {KEY: found} if found else {}


def without_rare_labels(tables: Tables, run: Keys) -> Tables:
    aliases: dict[str, dict[str, str]] = {}
    for place in run.get(KEY, ()):
        label = tables[place["table"]][place["column"]].iloc[place["row"]]
        aliases.setdefault(place["column"], {})[label] = place["as"]
    return {name: table.replace(aliases) if aliases else table for name, table in tables.items()}
