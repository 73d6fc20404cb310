"""The sections and keys of a study. docs/study-file.md says what each means."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    StrictBool,
    field_validator,
    model_validator,
)

from sqlgcomp.study.characteristics import Characteristics
from sqlgcomp.study.data import Data, Missing
from sqlgcomp.study.grids import Grid
from sqlgcomp.study.models import Censoring, Competing, Event, Modelled, Outcome, Variable
from sqlgcomp.study.overrides import Overrides
from sqlgcomp.study.records import Records
from sqlgcomp.study.rules import Rule, as_rule
from sqlgcomp.study.section import Converted, NonEmpty, Section, Value, default
from sqlgcomp.study.target import Target
from sqlgcomp.study.trials import Trials

NATURAL = "natural"
OBSERVED = "observed"
Method = Literal["nice", "ice", "baseline", "ipw", "aipw", "tmle"]
DOUBLY_ROBUST = ("aipw", "tmle")
WEIGHTING = ("ipw", *DOUBLY_ROBUST)
OWN_KEYS = {
    "timing": ("nice",),
    "variant": ("ice",),
    "stratify": ("ice",),
    "hazard": ("baseline",),
    "msm": ("ipw",),
    "folds": DOUBLY_ROBUST,
}
"""The keys of [estimator] that belong to some methods alone."""
_FOLDS_FOR_LEARNERS = 5

Count = Annotated[int, Field(ge=1, le=2**31 - 1)]
Simulations = Annotated[int, Field(ge=1, le=100_000_000)]
Ratio = Annotated[float, Field(ge=1)]


class Estimator(Section):
    """The method of estimation, and the times and contrasts to report."""

    method: Method = "nice"
    horizon: Count | None = None
    times: Converted[NonEmpty[Count] | None, Iterable[int]] = default(None)
    reference: Converted[str | NonEmpty[str], Iterable[str]] = default(NATURAL)
    seed: Annotated[int, Field(ge=0)] = 1
    by: Converted[str | NonEmpty[str] | None, Iterable[str]] = default(None)
    fit_by_group: StrictBool = False
    hazard_ratio: Converted[StrictBool | tuple[Count, ...], Iterable[int]] = default(False)
    time_in_state: StrictBool = False
    simulations: Simulations = 100_000
    timing: Literal["end", "immediate"] = "end"
    order: Converted[tuple[str, ...] | None, Iterable[str]] = default(None)
    variant: Literal["classical", "hazard"] = "classical"
    stratify: StrictBool = False
    hazard: Literal["logistic", "cox"] = "logistic"
    msm: str | None = None
    folds: Annotated[int, Field(ge=1, le=100)] | None = None
    compare: Converted[Method | tuple[Method, ...], Iterable[Method]] = default(())

    @field_validator("compare", mode="before")
    @classmethod
    def _is_no_list_in_one_text(cls, methods: Any) -> Any:
        if isinstance(methods, str) and "," in methods:
            raise ValueError(
                'write the methods as a list, each in quotes: ["ipw", "tmle"]. In a shell, put '
                "single quotes round the whole setting."
            )
        return methods

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        for key in self.given(*OWN_KEYS):
            if not self.runs(*OWN_KEYS[key]):
                owners = " or ".join(f'`method = "{method}"`' for method in OWN_KEYS[key])
                raise ValueError(f"`{key}` needs {owners}.")
        if self.fit_by_group and not self.by:
            raise ValueError("`fit_by_group` needs a `by`, to say what the groups are.")
        return self

    @property
    def methods(self) -> tuple[Method, ...]:
        """The main method, and then those that it is compared with."""
        others = (self.compare,) if isinstance(self.compare, str) else self.compare
        return tuple(dict.fromkeys([self.method, *others]))

    def runs(self, *methods: str) -> bool:
        """Whether any of these is the main method, or is compared with it."""
        return not set(methods).isdisjoint(self.methods)

    @property
    def groupings(self) -> tuple[str, ...]:
        """What `by` names, each in turn."""
        names = (self.by,) if isinstance(self.by, str) else self.by or ()
        return tuple(dict.fromkeys(filter(None, names)))

    @property
    def grouping(self) -> str | None:
        """`by`, unless it is a list. An estimator is only ever given one of a list's entries."""
        return self.by if isinstance(self.by, str) else None

    @property
    def references(self) -> tuple[str, ...]:
        names = (self.reference,) if isinstance(self.reference, str) else self.reference
        return tuple(dict.fromkeys(names))


class Weights(Section):
    """A cap on inverse probability weights, and a numerator that stabilises them."""

    max: Converted[float | str | None, int] = default(None)
    numerator: str | None = None

    @field_validator("max", mode="before")
    @classmethod
    def _is_a_cap(cls, cap: Any) -> Any:
        percent = re.fullmatch(r"\s*(\d+\.?\d*)\s*%\s*", cap) if isinstance(cap, str) else None
        is_number = isinstance(cap, Real) and not isinstance(cap, bool) and float(cap) >= 1
        if cap is None or is_number or (percent and 50 <= float(percent[1]) <= 100):
            return cap
        raise ValueError(
            'a cap is a weight of 1 or more, such as 20, or a quantile from "50%" to "100%", such '
            'as "99%".'
        )

    @property
    def quantile(self) -> float | None:
        """The share of the weights that lie below the cap, if it is given that way."""
        return float(self.max.strip().rstrip("%")) / 100 if isinstance(self.max, str) else None


class Sampling(Section):
    """Case-control sampling of each period's risk set, for fitting."""

    controls_per_case: Converted[Ratio | NonEmpty[Ratio], Iterable[float]]
    min_controls: Annotated[int, Field(ge=0, le=2**31 - 1)] = 100
    replace: StrictBool = False


class Inference(Section):
    """How standard errors and confidence intervals are computed."""

    method: Literal["none", "bootstrap", "sandwich"] = "none"
    replicates: Annotated[int, Field(ge=2, le=100_000)] = 200
    interval: Literal["percentile", "wald"] | None = None
    resampling: Literal["poisson", "multinomial"] = "poisson"
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    cluster: str | None = None
    simulations: Simulations | None = None
    bands: StrictBool = False

    @model_validator(mode="after")
    def _keys_suit_the_method(self) -> Self:
        if self.method == "sandwich" and self.interval == "percentile":
            raise ValueError(
                "the sandwich gives Wald confidence intervals. Percentiles need "
                '`method = "bootstrap"`.'
            )
        return self


class Sections(Section):
    """All the sections of a study. `Study` adds the checks that span them."""

    data: Data
    records: dict[str, Records] = Field(default_factory=dict)
    missing: dict[str, Missing] = Field(default_factory=dict)
    derive: dict[str, Value] = Field(default_factory=dict)
    terms: dict[str, str] = Field(default_factory=dict)
    variables: dict[str, Variable] = Field(default_factory=dict)
    outcome: Outcome
    competing: Competing | None = None
    censoring: Censoring | None = None
    interventions: dict[str, dict[str, Annotated[Rule, BeforeValidator(as_rule)]]] = Field(
        default_factory=dict
    )
    estimator: Estimator = Field(default_factory=Estimator)
    weights: Weights = Field(default_factory=Weights)
    sampling: Sampling | None = None
    inference: Inference = Field(default_factory=Inference)
    trials: Trials | None = None
    target: Target | None = None
    characteristics: Characteristics | None = None
    grids: dict[str, Grid] = Field(default_factory=dict)
    variants: dict[str, Overrides] = Field(default_factory=dict)
    labels: dict[str, str] = Field(default_factory=dict)

    def with_grids(self) -> Self:
        """The study with each grid's members among its interventions."""
        members = {k: x for name, g in self.grids.items() for k, x in g.interventions(name).items()}
        return self.model_copy(update={"interventions": self.interventions | members})

    @property
    def ordered_variables(self) -> dict[str, Variable]:
        """The variables in their causal order within a period."""
        names = {name.casefold(): name for name in self.variables}
        order = [names[name.casefold()] for name in self.estimator.order or self.variables]
        return {name: self.variables[name] for name in order}

    def fits_by_period(self, section: Modelled) -> bool:
        is_outcome = isinstance(section, Event) and not getattr(section, "eliminate", False)
        by_default = is_outcome and self.estimator.method not in ("nice", "baseline")
        asked = by_default if section.by_period is None else section.by_period
        return asked or isinstance(section.model, tuple)

    def under(self, method: Method) -> Self:
        """The study as one of its methods sees it: without the keys that belong to the others."""
        estimator, defaults = self.estimator, Estimator.model_fields
        others = [key for key in estimator.given(*OWN_KEYS) if method not in OWN_KEYS[key]]
        keys = {key: defaults[key].default for key in others} | {"method": method, "compare": ()}
        changes: dict[str, Any] = {"estimator": estimator.model_copy(update=keys)}
        if method != "ipw" and estimator.runs("ipw"):
            changes["weights"] = self.weights.model_copy(update={"numerator": None})
        own = self.model_copy(update=changes)
        if method != estimator.method and self.inference.method == "sandwich" and own.no_sandwich:
            changes["inference"] = self.inference.model_copy(update={"method": "none"})
        return self.model_copy(update=changes)

    @property
    def treatments(self) -> dict[str, Variable]:
        """The declared variables that some rule sets, in their causal order."""
        ruled = {name.casefold() for rules in self.interventions.values() for name in rules}
        return {name: x for name, x in self.ordered_variables.items() if name.casefold() in ruled}

    @property
    def fitted_sections(self) -> dict[str, Modelled]:
        """The sections whose models the method's estimate rests on, by their place in the study."""
        method, sections = self.estimator.method, dict[str, Modelled | None]()
        if method == "nice" or method in WEIGHTING:
            variables = self.variables if method == "nice" else self.treatments
            sections |= {f"variables.{name}": x for name, x in variables.items()}
        if method in WEIGHTING:
            sections["censoring"] = self.censoring
            sections["competing"] = None if self.competing_risk else self.competing
        if method != "ipw":
            sections["outcome"] = self.outcome
            sections["competing"] = self.competing_risk or sections.get("competing")
        return {place: section for place, section in sections.items() if section}

    @property
    def has_learner(self) -> bool:
        return any(section.has_learner for section in self.fitted_sections.values())

    @property
    def folds(self) -> int:
        """How many parts the people are split into for cross-fitting. With 1 there is none."""
        is_wanted = self.has_learner and self.estimator.method in DOUBLY_ROBUST
        return self.estimator.folds or (_FOLDS_FOR_LEARNERS if is_wanted else 1)

    @property
    def no_sandwich(self) -> str | None:
        """What keeps the sandwich from applying, if anything does."""
        if self.estimator.hazard == "cox":
            return "a Cox hazard"
        lacks = self.has_learner and self.estimator.method not in DOUBLY_ROBUST
        return "a scikit-learn fitter" if lacks else None

    @property
    def fits_a_sample(self) -> bool:
        """Whether any fit uses the case-control sample. Only those of the outcome do."""
        estimator = self.estimator
        return bool(self.sampling) and (estimator.method != "ipw" or bool(estimator.msm))

    @property
    def cluster(self) -> str | None:
        """The column that marks independent units, or None if each id is one."""
        return self.inference.cluster or self.data.person

    @property
    def dated_events(self) -> list[Event]:
        return [event for event in (self.outcome, self.competing) if event and event.date]

    @property
    def replicate_simulations(self) -> int:
        return self.inference.simulations or min(self.estimator.simulations, 10_000)

    @property
    def competing_risk(self) -> Competing | None:
        """The competing event, unless it is treated as censoring."""
        return self.competing if self.competing and not self.competing.eliminate else None
