"""The interventions, in words."""

from sqlgcomp.errors import counted
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.report.draft import code, verbatim
from sqlgcomp.results.summary import Keys
from sqlgcomp.study.rules import Rule, as_rule

_DEFAULTS = {name: field.default for name, field in Rule.model_fields.items()}


def in_words(study: Keys, rules: Keys) -> str:
    """A sentence for each column's rule. A grid's rules are recorded as they were written."""
    labels = Labels(study)
    return " ".join(
        _rule(labelled(column, labels.name(column)), _DEFAULTS | as_rule(rule))
        for column, rule in rules.items()
    )


def _rule(column: str, rule: Keys) -> str:
    text = f"Set {column} to {code(written(rule['set']))}"
    text += " (a value a period)" if isinstance(rule["set"], list) else ""
    text += f" when {code(rule['when'])}" if rule["when"] else ""
    if (grace := rule["grace"]) is not None:
        start = {
            "natural": "when it would have started anyway, or else at the end",
            "uniform": "in any of its periods with equal chance",
        }[rule["grace_type"]]
        span = f"{code(grace)} periods" if isinstance(grace, str) else counted(grace, "period")
        text += f", for good, after a grace of up to {span} ({start})"
    if rule["otherwise"] is not None:
        text += f", otherwise to {code(written(rule['otherwise']))}"
    return text + (f", unless {code(rule['unless'])}." if rule["unless"] else ".")


def labelled(name: str, label: str) -> str:
    """A name as code, after its label if it has one."""
    return code(name) if label == name else f"{verbatim(label)} ({code(name)})"


def written(value: object) -> str:
    """A value as the study file has it: 1, and not the 1.0 of run.json."""
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else str(value)
