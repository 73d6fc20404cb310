"""The interventions, in words."""

from typing import NamedTuple

import pandas as pd

from sqlgcomp.errors import counted
from sqlgcomp.results.summary import Keys, Tables, where


class Intervention(NamedTuple):
    name: str
    rules: list[str]
    changed: list[str]
    """The share of people for whom a rule changed a value, in each group."""


def rules(tables: Tables, study: Keys) -> list[Intervention]:
    found = []
    for name, by_column in study["interventions"].items():
        rows = where(tables.get("intervened", pd.DataFrame()), intervention=name)
        changed = [
            f"{row['cumulative_percent']:.1f}%" + (f" ({row['group']})" if "group" in row else "")
            for row in rows.to_dict("records")
        ]
        found.append(Intervention(name, [_rule(*pair) for pair in by_column.items()], changed))
    return found


def _rule(column: str, rule: Keys) -> str:
    text = f"Set `{column}` to `{written(rule['set'])}`"
    text += " (a value a period)" if isinstance(rule["set"], list) else ""
    text += f" when `{rule['when']}`" if rule["when"] else ""
    if rule["grace"] is not None:
        start = {
            "natural": "when it would have started anyway, or else at the end",
            "uniform": "in any of its periods with equal chance",
        }[rule["grace_type"]]
        text += f", for good, after a grace of up to {counted(rule['grace'], 'period')} ({start})"
    text += "" if rule["otherwise"] is None else f", otherwise to `{written(rule['otherwise'])}`"
    return text + (f", unless `{rule['unless']}`." if rule["unless"] else ".")


def written(value: object) -> str:
    """A value as the study file has it: 1, and not the 1.0 of run.json."""
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return f"{value:.15g}" if isinstance(value, float) else str(value)
