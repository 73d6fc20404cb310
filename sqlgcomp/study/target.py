"""The [target] section. docs/target-population.md says what each key means."""

from sqlgcomp.study.source import Sourced


class Target(Sourced):
    """The population to standardise to: another table's people, or some of the cohort's."""

    where: str | None = None
    weight: str | None = None
