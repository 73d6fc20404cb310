"""The kinds of figure, and the choices that each takes."""

from collections.abc import Callable
from typing import Any

from matplotlib.figure import Figure

from sqlgcomp.errors import StudyError, listed, suggestion
from sqlgcomp.results.plots import diagnostics, weighting
from sqlgcomp.results.plots.characteristics import characteristics
from sqlgcomp.results.plots.curves import contrasts, curves
from sqlgcomp.results.plots.dose_response import dose_response
from sqlgcomp.results.plots.flow import flow
from sqlgcomp.results.plots.forest import comparison, forest
from sqlgcomp.results.plots.states import states
from sqlgcomp.results.plots.subgroups import subgroups
from sqlgcomp.results.plots.variants import variants
from sqlgcomp.results.plots.view import View
from sqlgcomp.results.summary import Keys, Tables

_GROUPS = ("by", "group")
_CONTRASTS = ("state", "reference", "measure")
_FOREST = ("interventions", *_GROUPS, *_CONTRASTS, "time")
KINDS: dict[str, tuple[Callable[[View], Figure], tuple[str, ...]]] = {
    "curves": (curves, ("interventions", *_GROUPS, "state", "at_risk")),
    "contrasts": (contrasts, ("interventions", *_GROUPS, *_CONTRASTS)),
    "forest": (forest, _FOREST),
    "states": (states, ("interventions", *_GROUPS)),
    "subgroups": (subgroups, ("interventions", "by", *_CONTRASTS, "time")),
    "variants": (variants, _FOREST),
    "dose_response": (dose_response, ("grid", *_GROUPS, *_CONTRASTS, "time")),
    "flow": (flow, ()),
    "characteristics": (characteristics, ()),
    "natural_course": (diagnostics.natural_course, _GROUPS),
    "support": (diagnostics.support, ("interventions", *_GROUPS)),
    "calibration": (diagnostics.calibration, _GROUPS),
    "comparison": (comparison, _FOREST),
    "weights": (weighting.weights, ("interventions", *_GROUPS)),
    "balance": (weighting.balance, ("interventions", *_GROUPS, "time")),
    "overlap": (weighting.overlap, (*_GROUPS, "time")),
}


def plot(
    tables: Tables,
    run: Keys,
    kind: str,
    *,
    count: Callable[[int], str] | None = None,
    main: tuple[Tables, Keys] | None = None,
    **choices: Any,
) -> Figure:
    """Draw one kind of figure from these tables alone.

    `count` writes every count that the figure prints, so that a report can hide or round it. If
    the tables are a variant's, `main` holds the tables and record of the main analysis.
    """
    if not isinstance(kind, str) or kind not in KINDS:
        raise StudyError(f"`{kind}` is no kind of plot. {suggestion(str(kind), KINDS)}")
    draw, taken = KINDS[kind]
    choices = {name: choice for name, choice in choices.items() if choice is not None}
    if stray := [name for name in choices if name not in taken]:
        raise StudyError(f"A `{kind}` plot takes no {listed(stray)}. Leave that out.")
    return draw(View(tables, run, choices, count, main and View(*main, {})))
