"""A rule: how an intervention sets one column."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from sqlgcomp.study.section import Converted, NonEmpty, Section, Value


class Rule(Section):
    """How an intervention sets one column."""

    set: Converted[Value | NonEmpty[Value], Iterable[Value]]
    when: str | None = None
    otherwise: Value | None = None
    unless: str | None = None
    grace: Annotated[int, Field(ge=0)] | None = None
    grace_type: Literal["natural", "uniform"] = "natural"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.otherwise is not None and self.when is None:
            raise ValueError("`otherwise` needs a `when`.")
        if self.grace is None and self.given("grace_type"):
            raise ValueError("`grace_type` needs a `grace`.")
        return self


def as_rule(written: Any) -> Any:
    return written if isinstance(written, dict | Rule) else {"set": written}
