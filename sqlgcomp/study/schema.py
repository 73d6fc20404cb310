"""A whole study: its sections, checked against each other."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self, overload

from pydantic import model_validator

from sqlgcomp.study.characteristics import Characteristics
from sqlgcomp.study.cross_checks import cross_checks
from sqlgcomp.study.data import Data
from sqlgcomp.study.models import Censoring, Competing, Outcome, Variable
from sqlgcomp.study.rules import Rule
from sqlgcomp.study.sections import Estimator, Inference, Sampling, Sections, Weights
from sqlgcomp.study.target import Target
from sqlgcomp.study.trials import Trials
from sqlgcomp.study.variants import variant_checks

# A pickled study may look for its sections in this module.
__all__ = ["Rule", "Study", "Variable"]

Keys = Mapping[str, object]


class Study(Sections):
    """An analysis. Its fields are the study file's sections, each as a dict or as its class."""

    if TYPE_CHECKING:

        @overload
        def __init__(
            self,
            *,
            data: Data | Keys,
            records: Keys = ...,
            missing: Keys = ...,
            derive: Keys = ...,
            terms: Keys = ...,
            variables: Keys = ...,
            outcome: Outcome | Keys,
            competing: Competing | Keys | None = ...,
            censoring: Censoring | Keys | None = ...,
            interventions: Keys = ...,
            estimator: Estimator | Keys = ...,
            weights: Weights | Keys = ...,
            sampling: Sampling | Keys | None = ...,
            inference: Inference | Keys = ...,
            trials: Trials | Keys | None = ...,
            target: Target | Keys | None = ...,
            characteristics: Characteristics | Keys | None = ...,
            grids: Keys = ...,
            variants: Keys = ...,
            labels: Keys = ...,
        ) -> None: ...
        # Only `Study(**keys)` can match `_unpacked`, so named arguments are still checked.
        @overload
        def __init__(self, *, _unpacked: object, **keys: object) -> None: ...
        def __init__(self, **keys: object) -> None: ...

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        if problems := list(cross_checks(self)) or list(variant_checks(self)):
            raise ValueError("\n".join(problems))
        return self
