"""The [data] and [missing] sections. docs/layouts.md says what each key means."""

import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sqlgcomp.study.durations import Duration
from sqlgcomp.study.section import Section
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
    """TOML has dates and numbers of its own."""
    return str(written) if type(written) in (datetime.date, int, float) else written


LagFill = Literal["zero", "first"]
Moment = Annotated[str, BeforeValidator(_as_text)]
Periods = Annotated[int, Field(ge=0, le=1000, strict=True)]


class Data(Sourced):
    layout: Literal["long", "wide", "persons", "intervals"] = "long"
    person: str | None = None
    time: str = "time"
    start: int | None = None
    where: str | None = None
    weight: str | None = None
    lag_fill: LagFill = "zero"
    max_gap: Periods | None = None
    after_event: Literal["error", "drop"] = "error"
    columns: dict[str, tuple[str, ...]] | None = None
    follow_up: Moment | None = None
    entry: Moment | None = None
    exit: Moment | None = None
    observed_until: Moment | None = None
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
    def names_the_period(self) -> bool:
        """If not, the period's column gives way to any other that is called `time`."""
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


Missing = Literal["carry", "censor"] | Carry
