"""The sections that hold a model: variables, the outcome, the competing event and censoring."""

from collections.abc import Iterable
from typing import Any, Literal, Self

from pydantic import StrictBool, field_serializer, model_validator

from sqlgcomp.errors import suggestion
from sqlgcomp.study.data import LagFill
from sqlgcomp.study.section import Converted, NonEmpty, Section, Value, default

Family = Literal[
    "binary",
    "absorbing",
    "categorical",
    "normal",
    "lognormal",
    "zero_inflated",
    "truncated_normal",
    "count",
]
FITTERS = ("native", "statsmodels", "firth")


class Modelled(Section):
    """The keys that any section with a model takes."""

    model: Converted[str | NonEmpty[str] | None, Iterable[str]] = default(None)
    when: str | None = None
    otherwise: Value | None = None
    by_period: StrictBool | None = None
    fitter: Any = "native"
    link: Literal["logit", "probit", "cloglog"] = "logit"

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if isinstance(self.fitter, str) and self.fitter not in FITTERS:
            raise ValueError(f"`{self.fitter}` is no fitter. {suggestion(self.fitter, FITTERS)}")
        if not isinstance(self.fitter, str) and not hasattr(self.fitter, "get_params"):
            raise ValueError("`fitter` must be a fitter's name or a scikit-learn estimator.")
        if self.otherwise is not None and self.when is None:
            raise ValueError("`otherwise` needs a `when`.")
        if isinstance(self.model, tuple) and self.by_period is False:
            raise ValueError("a list of models is fitted by period. Remove `by_period = false`.")
        return self

    @property
    def has_learner(self) -> bool:
        return not isinstance(self.fitter, str)

    @field_serializer("fitter", when_used="json")
    def _name_the_fitter(self, fitter: Any) -> str:
        return str(fitter)


class Variable(Modelled):
    """A time-varying covariate or treatment, and its model."""

    family: Family | None = None
    observed: str | None = None
    first: Literal["data", "model"] = "data"
    clip: StrictBool = True
    lag_fill: LagFill | None = None
    lower: float | None = None
    upper: float | None = None

    @model_validator(mode="after")
    def _bounds_suit_the_family(self) -> Self:
        if bool(self.given("lower", "upper")) != (self.family == "truncated_normal"):
            raise ValueError('`family = "truncated_normal"` goes with `lower` or `upper`.')
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError("`lower` must be below `upper`.")
        if self.given("link") and self.family not in ("binary", "absorbing", "zero_inflated"):
            raise ValueError("`link` is for a binary response. Remove it.")
        return self


class Event(Modelled):
    """The outcome or the competing event. With a `date`, `column` is the name to give it."""

    column: str = default(...)  # Required, unless there is a `date`.
    date: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_a_dated_event(cls, keys: Any) -> Any:
        dated = isinstance(keys, dict) and keys.get("date")
        return {"column": cls.__name__.lower(), **keys} if dated else keys


class Outcome(Event):
    """The outcome, and its model."""

    type: Literal["survival", "binary", "continuous", "multistate"] = "survival"
    terminal: Converted[tuple[Value, ...], Iterable[Value]] = default(())
    initial: str | None = None

    @model_validator(mode="after")
    def _keys_suit_the_type(self) -> Self:
        if self.type != "multistate" and (stray := self.given("terminal", "initial")):
            raise ValueError(f'`{stray[0]}` needs `type = "multistate"`.')
        if self.date and self.type != "survival":
            raise ValueError('`date` defines an event, so it needs `type = "survival"`.')
        if self.given("link") and self.type in ("continuous", "multistate"):
            raise ValueError("`link` is for a binary response. Remove it.")
        return self

    @property
    def at_the_end(self) -> bool:
        """Whether the outcome is read once, in the last period."""
        return self.type in ("binary", "continuous")


class Competing(Event):
    """An event after which the outcome cannot happen."""

    eliminate: StrictBool = False
    ties: Literal["outcome", "competing"] | None = None


class Censoring(Modelled):
    """Loss to follow-up, and its model."""

    column: str | None = None
    eliminate: StrictBool = True

    @model_validator(mode="after")
    def _has_a_model_if_needed(self) -> Self:
        if self.model is None and (stray := self.given("eliminate", "when", "fitter", "link")):
            raise ValueError(f"`{stray[0]}` needs a `model` for censoring.")
        return self
