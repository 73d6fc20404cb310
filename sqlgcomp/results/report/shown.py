"""What the report may show of a result. Its sentences, tables and figures are made from this."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from sqlgcomp.results import rare_labels
from sqlgcomp.results.endings import with_endings
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.plots.kinds import plot
from sqlgcomp.results.report.characteristics import Description, describe
from sqlgcomp.results.report.design import LACKS_NATURAL, TRIAL_NUMBERS
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.stand_ins import enrolment, flow_with_stand_ins
from sqlgcomp.results.result import Result
from sqlgcomp.results.stacking import with_variants
from sqlgcomp.results.summary import Keys, Tables
from sqlgcomp.results.variants import failures
from sqlgcomp.study.paths import path_keys
from sqlgcomp.study.sections import NATURAL

_OF_VARIANTS = ("In the variant `", "The variant `")


@dataclass(frozen=True)
class Shown:
    """Its counts may be exact, so each is written by `disclosure`."""

    tables: Tables
    run: Keys
    disclosure: Disclosure
    description: Description | None = None
    variants: Mapping[str, "Shown"] = field(default_factory=dict)
    """Those that ran."""

    @property
    def study(self) -> Keys:
        return self.run["study"]

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.study)

    @cached_property
    def with_endings(self) -> Tables:
        return with_endings(self.tables, self.study["estimator"]["method"])

    def drawing(self, kind: str, **choices: Any) -> Callable[[], Figure]:
        count = self.disclosure.count if kind == "flow" else self.disclosure.brief
        return partial(plot, self.tables, self.run, kind, count=count, **choices)

    def message(self, text: str, is_of_variant: bool = False) -> str:
        """A warning or an error, without the folders of the study's files.

        A variant's counts are all hidden, since they may differ from the main ones by a few.
        """
        paths = path_keys(dict(self.study))
        folders = {Path(str(keys[key])).parent for keys, key in paths}
        for folder in sorted((str(x) for x in folders if x.name), key=len, reverse=True):
            text = text.replace(folder + os.sep, "")
        is_of_variant |= text.startswith(_OF_VARIANTS)
        return self.disclosure.text(text, with_counts=not is_of_variant)


def shown_of(result: Result, disclosure: Disclosure) -> Shown:
    main = _shown_analysis(result, disclosure, "variants" not in result.tables)
    names = [x for x in result.run.get("variants", ()) if x not in failures(result.run)]
    variants = {name: _shown_analysis(result.variant(name), disclosure, False) for name in names}
    if "variants" not in result.tables:
        return main
    # Each variant withholds its own rows.
    results = {name: Result(x.tables, x.run) for name, x in variants.items()}
    table = with_variants(Result(main.tables, main.run), results, ()).variants
    return replace(main, tables={**main.tables, "variants": table}, variants=variants)


def _shown_analysis(result: Result, disclosure: Disclosure, is_alone: bool) -> Shown:
    whole = rare_labels.without_rare_labels(result.tables, result.run)
    flow, run = flow_with_stand_ins(whole, result.run, disclosure)
    run = {key: value for key, value in run.items() if key != rare_labels.KEY}
    tables, description = {**disclosure.tables(whole, run, is_alone), **flow}, None
    if "trials" in whole:
        tables["trials"] = whole["trials"][["trial"]]
        run[TRIAL_NUMBERS] = list(whole["trials"]["trial"])
        tables["enrolment"] = enrolment(whole["trials"], disclosure)
    if "characteristics" in whole:
        description = describe(whole["characteristics"], run, disclosure)
        tables["characteristics"] = description.differences()
    run[LACKS_NATURAL] = NATURAL not in set(whole["estimates"]["intervention"])
    return Shown(tables, run, disclosure, description)
