"""The [target] section. docs/target-population.md says what each key means."""

from typing import Self

from pydantic import model_validator

from sqlgcomp.study.source import Sourced


class Target(Sourced):
    """The population to standardise to: another table's people, or some of the cohort's."""

    where: str | None = None
    weight: str | None = None

    @model_validator(mode="after")
    def _keys_suit_the_source(self) -> Self:
        if self.source is None and (stray := self.given(*Sourced.model_fields)):
            raise ValueError(f"`{stray[0]}` says how to read a `source`. Add one, or remove it.")
        if not (self.source or self.where or self.weight):
            raise ValueError("name the population, with a `source`, a `where` or a `weight`.")
        return self
