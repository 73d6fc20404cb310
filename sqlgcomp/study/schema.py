"""The sections and keys of a study. docs/study-file.md says what each means."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_serializer, model_validator

from sqlgcomp.errors import suggestion
from sqlgcomp.study.section import Section
from sqlgcomp.study.source import Sourced

NATURAL = "natural"
OBSERVED = "observed"
FITTERS = ("native", "statsmodels", "firth")

Value = StrictBool | float | str
Count = Annotated[int, Field(ge=1, le=2**31 - 1)]
Positive = Annotated[float, Field(gt=0)]
Ratio = Annotated[float, Field(ge=1)]
LagFill = Literal["zero", "first"]


class Data(Sourced):
    layout: Literal["long", "wide", "persons"] = "long"
    id: str
    time: str = "time"
    start: int | None = None
    where: str | None = None
    weight: str | None = None
    lag_fill: LagFill = "zero"
    columns: dict[str, tuple[str, ...]] | None = None
    follow_up: str | None = None
    entry: str | None = None
    exit: str | None = None
    period: Positive | str | None = None

    @model_validator(mode="after")
    def _keys_suit_the_layout(self) -> Self:
        owners = {"persons": ("follow_up", "entry", "exit", "period"), "wide": ("columns",)}
        for layout, keys in owners.items():
            if layout != self.layout and (stray := self.given(*keys)):
                raise ValueError(f'`{stray[0]}` needs `layout = "{layout}"`.')
        span = self.given("follow_up", "entry", "exit")
        if self.layout == "persons" and span not in (["follow_up"], ["entry", "exit"]):
            raise ValueError("the persons layout needs `follow_up`, or else `entry` and `exit`.")
        lengths = {len(names) for names in (self.columns or {}).values()}
        if self.layout == "wide" and (len(lengths) != 1 or 0 in lengths):
            raise ValueError(
                "the wide layout needs [data.columns], with lists of one length, an entry a "
                'period, such as A = ["A0", "A1"].'
            )
        return self


class Modelled(Section):
    """The keys that any section with a model takes."""

    model: str | Annotated[tuple[str, ...], Field(min_length=1)] | None = None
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

    @field_serializer("fitter", when_used="json")
    def _name_the_fitter(self, fitter: Any) -> str:
        return str(fitter)


class Variable(Modelled):
    family: (
        Literal[
            "binary",
            "absorbing",
            "categorical",
            "normal",
            "lognormal",
            "zero_inflated",
            "truncated_normal",
            "count",
        ]
        | None
    ) = None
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


class Outcome(Modelled):
    column: str
    type: Literal["survival", "binary", "continuous", "multistate"] = "survival"
    terminal: tuple[Value, ...] = ()
    initial: str | None = None

    @model_validator(mode="after")
    def _keys_suit_the_type(self) -> Self:
        if self.model is None:
            raise ValueError("`model` is missing. Add the outcome's formula.")
        if self.type != "multistate" and (stray := self.given("terminal", "initial")):
            raise ValueError(f'`{stray[0]}` needs `type = "multistate"`.')
        if self.given("link") and self.type in ("continuous", "multistate"):
            raise ValueError("`link` is for a binary response. Remove it.")
        return self

    @property
    def at_the_end(self) -> bool:
        """Whether the outcome is read once, in the last period."""
        return self.type in ("binary", "continuous")


class Competing(Modelled):
    column: str
    eliminate: StrictBool = False
    ties: Literal["outcome", "competing"] | None = None


class Censoring(Modelled):
    column: str | None = None
    eliminate: StrictBool = True

    @model_validator(mode="after")
    def _has_a_model_if_needed(self) -> Self:
        if self.model is None and (stray := self.given("eliminate", "when", "fitter", "link")):
            raise ValueError(f"`{stray[0]}` needs a `model` for censoring.")
        return self


class Rule(Section):
    set: Value | Annotated[tuple[Value, ...], Field(min_length=1)]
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


def _as_rule(written: Any) -> Any:
    return written if isinstance(written, dict | Rule) else {"set": written}


class Estimator(Section):
    method: Literal["nice", "ice", "baseline"] = "nice"
    horizon: Count | None = None
    times: Annotated[tuple[Count, ...], Field(min_length=1)] | None = None
    reference: str | Annotated[tuple[str, ...], Field(min_length=1)] = NATURAL
    seed: Annotated[int, Field(ge=0)] = 1
    by: str | None = None
    hazard_ratio: StrictBool | tuple[Count, ...] = False
    time_in_state: StrictBool = False
    simulations: Count = 100_000
    timing: Literal["end", "immediate"] = "end"
    order: tuple[str, ...] | None = None
    variant: Literal["classical", "hazard"] = "classical"
    stratify: StrictBool = False
    hazard: Literal["logistic", "cox"] = "logistic"

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        owners = {"nice": ("timing",), "ice": ("variant", "stratify"), "baseline": ("hazard",)}
        for method, keys in owners.items():
            if method != self.method and (stray := self.given(*keys)):
                raise ValueError(f'`{stray[0]}` needs `method = "{method}"`.')
        return self

    @property
    def references(self) -> tuple[str, ...]:
        names = (self.reference,) if isinstance(self.reference, str) else self.reference
        return tuple(dict.fromkeys(names))


class Sampling(Section):
    controls_per_case: Ratio | Annotated[tuple[Ratio, ...], Field(min_length=1)]
    replace: StrictBool = False


class Inference(Section):
    method: Literal["none", "bootstrap", "sandwich"] = "none"
    replicates: Annotated[int, Field(ge=2, le=100_000)] = 200
    interval: Literal["percentile", "wald"] | None = None
    resampling: Literal["poisson", "multinomial"] = "poisson"
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    cluster: str | None = None
    simulations: Count | None = None
    bands: StrictBool = False

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        if self.method == "sandwich" and self.interval == "percentile":
            raise ValueError(
                'the sandwich gives Wald limits. Percentiles need `method = "bootstrap"`.'
            )
        return self


class Study(Section):
    """An analysis. Its fields are the study file's sections, each as a dict or as its class."""

    data: Data
    derive: dict[str, Value] = Field(default_factory=dict)
    terms: dict[str, str] = Field(default_factory=dict)
    variables: dict[str, Variable] = Field(default_factory=dict)
    outcome: Outcome
    competing: Competing | None = None
    censoring: Censoring | None = None
    interventions: dict[str, dict[str, Annotated[Rule, BeforeValidator(_as_rule)]]] = Field(
        default_factory=dict
    )
    estimator: Estimator = Field(default_factory=Estimator)
    sampling: Sampling | None = None
    inference: Inference = Field(default_factory=Inference)

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        from sqlgcomp.study.agreement import disagreements

        if problems := list(disagreements(self)):
            raise ValueError("\n".join(problems))
        return self

    @property
    def ordered_variables(self) -> dict[str, Variable]:
        """The variables in their causal order within a period."""
        names = {name.casefold(): name for name in self.variables}
        order = [names[name.casefold()] for name in self.estimator.order or self.variables]
        return {name: self.variables[name] for name in order}

    @property
    def replicate_simulations(self) -> int:
        return self.inference.simulations or min(self.estimator.simulations, 10_000)

    @property
    def competing_risk(self) -> Competing | None:
        """The competing event, unless it is treated as censoring."""
        return self.competing if self.competing and not self.competing.eliminate else None
