"""The [data] and [missing] sections. docs/layouts.md says what each key means."""

import datetime
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationError, WrapValidator, model_validator

from sqlgcomp.study.criteria import Criteria, Criterion, by_name, stated_in
from sqlgcomp.study.durations import Duration
from sqlgcomp.study.section import Converted, Section, default
from sqlgcomp.study.source import Sourced

_LAYOUTS_OF = {
    "columns": ("wide",),
    "max_gap": ("long",),
    "follow_up": ("persons",),
    **dict.fromkeys(
        ("entry", "exit", "period", "observed_until", "history"), ("persons", "intervals")
    ),
}


def _as_text(written: Any) -> Any:
    """A date or a number, as an expression."""
    return str(written) if type(written) in (datetime.date, int, float) else written


LagFill = Literal["zero", "first"]
Moment = Converted[Annotated[str, BeforeValidator(_as_text)] | None, datetime.date | float]
Periods = Annotated[int, Field(ge=0, le=1000, strict=True)]


class Data(Sourced):
    """Where the cohort's table is, what a row is, and who is eligible."""

    layout: Literal["long", "wide", "persons", "intervals"] = "long"
    person: str | None = None
    time: str = "time"
    start: int | None = None
    where: Criteria = default(None)
    imputation: str | None = None
    weight: str | None = None
    lag_fill: LagFill = "zero"
    max_gap: Periods | None = None
    after_event: Literal["error", "drop"] = "error"
    columns: Converted[dict[str, tuple[str, ...]] | None, Mapping[str, object]] = default(None)
    follow_up: Moment = default(None)
    entry: Moment = default(None)
    exit: Moment = default(None)
    observed_until: Moment = default(None)
    period: Annotated[float, Field(gt=0)] | str | None = None
    history: Periods = 0

    @model_validator(mode="after")
    def _keys_suit_the_layout(self) -> Self:
        for key in self.given(*_LAYOUTS_OF):
            if self.layout not in _LAYOUTS_OF[key] and (key, self.max_gap) != ("max_gap", 0):
                layouts = " or ".join(f'`layout = "{name}"`' for name in _LAYOUTS_OF[key])
                raise ValueError(f"`{key}` needs {layouts}.")
        if self.id is None and self.layout not in ("persons", "wide"):
            raise ValueError(
                "`data.id` is missing. Only the persons and wide layouts, where a row is a person, "
                "can do without."
            )
        span = self.given("follow_up", "entry", "exit")
        if self.layout == "persons" and span not in (["follow_up"], ["entry", "exit"]):
            raise ValueError("the persons layout needs `follow_up`, or else `entry` and `exit`.")
        if self.layout == "intervals" and span != ["entry", "exit"]:
            raise ValueError("the intervals layout needs `entry` and `exit`.")
        lengths = {len(names) for names in (self.columns or {}).values()}
        if self.layout == "wide" and (len(lengths) != 1 or 0 in lengths):
            raise ValueError(
                "the wide layout needs [data.columns], with lists of one length, an entry a "
                'period, such as A = ["A0", "A1"].'
            )
        _ = self.step
        return self

    @property
    def criteria(self) -> dict[str, str]:
        """The conditions of `where`, by name and in order."""
        return by_name(self.where)

    @property
    def stated(self) -> list[Criterion]:
        return stated_in("data.where", self.where)

    @property
    def names_the_period(self) -> bool:
        """Whether `time` names the period column. If not, the data may use that name too."""
        return self.layout == "long" or "time" in self.model_fields_set

    @property
    def is_expanded(self) -> bool:
        """Whether the periods are cut from a span of follow-up."""
        return self.layout in ("persons", "intervals")

    @property
    def step(self) -> Duration | float:
        """The length of a period."""
        written = self.period or 1
        return Duration.read(written, "period") if isinstance(written, str) else written


class Carry(Section):
    carry: Periods


def _missing_rule(written: Any, validate: Callable[[Any], Any]) -> Any:
    try:
        return validate(written)
    except ValidationError:
        raise ValueError(
            f'`{written}` is no rule for missing values. Write "carry", "censor", or '
            "{ carry = 2 } with a whole number of periods from 0 to 1,000."
        ) from None


Missing = Annotated[Literal["carry", "censor"] | Carry, WrapValidator(_missing_rule)]
