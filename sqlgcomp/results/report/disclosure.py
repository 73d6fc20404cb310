"""Keep small counts off the page.

Hiding a count is not enough, since a total less its other parts gives it back. So the other counts
are rounded, and whatever is a count divided by another is left out. Rounded counts still bound a
hidden one, sometimes to one value, so stand_ins.py first takes it out of the sums that hold it.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sqlgcomp.errors import counted
from sqlgcomp.results.endings import is_beyond, periods_until
from sqlgcomp.results.summary import Keys, Tables, competing_column, where
from sqlgcomp.study.sections import OBSERVED

HIDDEN = "[hidden]"
_PLURALS = {"person": "people", "change of state": "changes of state"} | {
    noun: noun + "s"
    for noun in (
        *("person-period", "skipped period", "row", "such row", "record", "cell"),
        *("event", "competing event", "cluster", "person-trial"),
    )
}
_NOUNS = "|".join(
    [*_PLURALS.values(), *_PLURALS, "of", "without", "censored", "at risk", "more excluded"]
)
_COUNT = re.compile(rf"(?<![\w.,])(\d+(?:,\d{{3}})*) ({_NOUNS})(?![\w-])")
_REPLICATES = re.compile(r"[\d,]+ of [\d,]+ bootstrap replicates failed: \D*")
_HARMLESS = "|".join(
    [
        r"`[^`]*`(?: is -?\d+(?:\.\d+)?\b)?",
        r"\bperiods -?\d+(?:, -?\d+)*",
        r"\b(?:period|time|times up to|horizon is) -?\d+",
        r"\b\d+ periods?\b|\b0 or 1\b|\babove 0,|\band \d+ more\b",
        r"\bnear 0 \(below 0\.01\)|\bbelow 0 or above 1\b|\ball 0 or all 1\b",
    ]
)
_NUMBER = re.compile(rf"({_HARMLESS})|(?<![\w.])\d+(?:[.,]\d+)*(?:e[+-]?\d+)?%?")
_EXACT = ("observed", "predicted", "calibration_error")
_OVER_TIME = ("estimates", "contrasts", "comparison")
_TO_THE_HORIZON = ("time_in_state", "time_in_state_contrasts")


@dataclass(frozen=True)
class Disclosure:
    least: int | None
    """The smallest count, other than 0, that may be shown. None shows everything."""

    @property
    def step(self) -> int:
        return 5 * math.ceil(self.least / 5) if self.least else 1

    def is_small(self, count: int) -> bool:
        return 0 < count < (self.least or 0)

    def rounded(self, count: int) -> int:
        return count and max((count + self.step // 2) // self.step, 1) * self.step

    def count(self, count: int) -> str:
        if self.is_small(count):
            return f"fewer than {self.least:,}"
        return f"{'about ' if self.least and count else ''}{self.rounded(count):,}"

    def counted(self, count: int, noun: str) -> str:
        return self.text(counted(count, noun, _PLURALS[noun]))

    def brief(self, count: int) -> str:
        """A count where there is little room, as under a curve."""
        return f"<{self.least:,}" if self.is_small(count) else f"{self.rounded(count):,}"

    def stand_in(self, count: int) -> int:
        """The count, or one value for all that are small. Two of that value are not small."""
        return math.ceil((self.least or 0) / 2) if self.is_small(count) else count

    def parts(self, counts: Sequence[int]) -> list[int] | None:
        """The parts of a known total, with stand-ins, or None if they are too few to hide any.

        The first part that is not small makes up the difference. To choose it by its size would
        tell something of the small ones.
        """
        found, least = [self.stand_in(count) for count in counts], self.least or 0
        if not (small := list(filter(self.is_small, counts))):
            return found
        first = next((place for place, count in enumerate(counts) if count >= least), None)
        if first is None or counts[first] + sum(small) <= least + len(small) + 1:
            return None
        found[first] = max(found[first] + sum(counts) - sum(found), least)
        return found

    def steps(self, so_far: NDArray[np.int64]) -> list[int]:
        """Which rows of running totals to show, so that no step, nor what is left, is small."""
        kept, before = [], 0 * so_far[0]
        for place, now in enumerate(so_far):
            if not any(map(self.is_small, [*(now - before), *(so_far[-1] - now)])):
                kept.append(place)
                before = now
        return kept

    def text(self, message: str, with_counts: bool = True) -> str:
        """The message with its counts rounded, and any number not known to be harmless hidden."""
        if not self.least or _REPLICATES.fullmatch(message):
            return message
        words, *rest = _COUNT.split(message)
        parts = [_hide_numbers(words)]
        for number, noun, words in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
            # A singular noun would give a count of 1 away.
            count = self.count(int(number.replace(",", ""))) if with_counts else HIDDEN
            parts += [f"{count} {_PLURALS.get(noun, noun)}", _hide_numbers(words)]
        return "".join(parts)

    def rare_states(self, run: Keys) -> list[str]:
        """The events that so few people had, or were spared, that a risk would give the count."""
        counts, outcome = run["cohort"], run["study"]["outcome"]
        events = {outcome["column"]: "events", competing_column(run["study"]): "competing"}
        size = counts.get("person_trials", counts["people"])
        return [
            name
            for name, key in events.items()
            if name and counts[key]
            if self.is_small(counts[key]) or self.is_small(size - counts[key])
        ]

    def tables(self, tables: Tables, run: Keys, is_alone: bool = True) -> Tables:
        """The estimates and diagnostics that the page may use. Any not named here is withheld.

        An analysis that `is_alone` has no variant, or main analysis, on the same page.
        """
        if not self.least:
            return tables
        shown = self._estimates(tables, run)
        shown["risk_sets"] = tables["risk_sets"][["time", "at_risk"]]
        if "models" in tables:
            shown["models"] = tables["models"].drop(columns=list(_EXACT))
        counted = {"support": self._support, "weights": self._weights, "overlap": self._overlap}
        shown |= {name: show(tables[name]) for name, show in counted.items() if name in tables}
        for labels in self._small_groups(tables, run, is_alone):
            shown = {name: _without(table, name, labels) for name, table in shown.items()}
        if "group_contrasts" in tables:
            shown["group_contrasts"] = _between(tables["group_contrasts"], shown["contrasts"])
        return shown

    def _estimates(self, tables: Tables, run: Keys) -> dict[str, pd.DataFrame]:
        rare, estimates = self.rare_states(run), tables["estimates"]
        # A multistate outcome's states go by their values, and they add up to 1.
        if rare and run["study"]["outcome"]["type"] == "multistate":
            rare = list(estimates["state"].unique())
        if self.is_small(run.get("target", {}).get("people", 0)):
            rare = list(estimates["state"].unique())
        risk_sets = tables["risk_sets"]
        times = self._times(risk_sets, sorted(set(estimates["time"])))
        # The area under a curve, less the times that are shown, gives the few that are not.
        skipped = len(risk_sets) - len(self._times(risk_sets, list(risk_sets["time"])))
        has_areas = not rare and not self.is_small(skipped)
        found = {name: tables[name] for name in _TO_THE_HORIZON if name in tables and has_areas}
        for name in _OVER_TIME:
            if (table := tables.get(name)) is not None:
                is_hazard_ratio = table.get("measure") == "hazard_ratio"
                found[name] = table[table["time"].isin(times) | is_hazard_ratio]
        return {
            name: table[(table["intervention"] != OBSERVED) & ~table["state"].isin(rare)]
            for name, table in self._well_followed(found, tables, run).items()
        }

    def _small_groups(self, tables: Tables, run: Keys, is_alone: bool) -> list[dict[str, str]]:
        """The subgroups of few people, and the states whose risk in one stands for few events."""
        support = tables.get("support", pd.DataFrame())
        if "group" not in support:
            return []
        keys = list(support.filter(["by", "group"]))
        groups = support.drop_duplicates(keys)[[*keys, "at_risk"]]
        entries = [rows for _, rows in groups.groupby("by")] if "by" in keys else [groups]
        # Everyone's estimate, less the other groups', would give a withheld group's.
        has_total = not is_alone or len(entries) > 1
        has_events = run["study"]["outcome"]["type"] in ("survival", "binary")
        found: list[dict[str, str]] = []
        for entry in entries:
            labels: list[dict[Any, str]] = entry[keys].to_dict("records")
            sizes = list(entry["at_risk"])
            counts: list[tuple[dict[str, str], list[int]]] = [({}, sizes)]
            for state in tables["estimates"]["state"].unique() if has_events else ():
                risks = np.array([_observed_risk(tables, state, x) for x in labels])
                for shares in (risks, 1 - risks):
                    counts.append(({"state": state}, list(np.nan_to_num(shares * sizes).round())))
            for state, own in counts:
                found += [labels[place] | state for place in self._to_withhold(own, has_total)]
        return found

    def _to_withhold(self, counts: Sequence[int], has_total: bool) -> list[int]:
        """The places of the small counts, and of one more if a total would give them back."""
        small = [place for place, count in enumerate(counts) if self.is_small(count)]
        others = [place for place, count in enumerate(counts) if count >= (self.least or 0)]
        is_exposed = has_total and self.is_small(sum(counts[place] for place in small))
        return small + (others[-1:] if is_exposed else [])

    def _well_followed(self, found: Tables, tables: Tables, run: Keys) -> Tables:
        """A weighted estimate that rests on a few followers would tell what became of them."""
        few, method = periods_until(tables, self.is_small), run["study"]["estimator"]["method"]
        # A row of a curve that has ended is empty, and stays to say so.
        ends = periods_until(tables)
        shown = {
            name: table[~is_beyond(table, few, method) | is_beyond(table, ends, method)]
            for name, table in found.items()
        }
        if (table := shown.get("comparison")) is not None:
            # Another method's estimate less its gap is the main method's.
            hidden = is_beyond(table.drop(columns="method"), few, method)
            shown["comparison"] = table.assign(gap=table["gap"].mask(hidden))
        return shown

    def _times(self, risk_sets: pd.DataFrame, reported: list[int]) -> list[int]:
        """The times to show, so that no step of a curve stands for a small number of events."""
        so_far = risk_sets.set_index("time")[["events", "competing"]].cumsum()
        # An event that is rare in all has no curve on the page.
        so_far = so_far.loc[:, ~so_far.iloc[-1].map(self.is_small)]
        return [reported[place] for place in self.steps(so_far.loc[reported].to_numpy())]

    def _support(self, table: pd.DataFrame) -> pd.DataFrame:
        """Its counts are for the numbers at risk, which are written by `brief`."""
        is_known = table["following"].notna()
        following, at_risk = table["following"].fillna(0).astype(int), table["at_risk"]
        others = at_risk - following
        small = following.map(self.is_small) | others.map(self.is_small)
        percent = 100 * following.map(self.rounded) / at_risk.map(self.rounded)
        # Followers are one rule's alone, and those who do not follow it may be another's.
        shown = (at_risk - others.map(self.stand_in)).clip(lower=self.least)
        shown = shown.where(following >= (self.least or 0), following.map(self.stand_in))
        return table.assign(
            following=shown.astype("Int64").where(is_known),
            percent=percent.where(is_known & ~small),
        )

    def _weights(self, table: pd.DataFrame) -> pd.DataFrame:
        """A weight is a count over another, and so is left out."""
        sizes = {x: table[x].map(round).map(self.rounded) for x in ("rows", "effective_size")}
        shown = table.drop(columns=["mean", "max", "capped"]).assign(**sizes)
        return shown[~table["rows"].map(self.is_small)]

    def _overlap(self, table: pd.DataFrame) -> pd.DataFrame:
        """The bins of the first period, and of the later ones together, as the figure has them."""
        bins = [name for name in table if name != "rows"]
        later = table.assign(time=table["time"].clip(upper=2))
        pooled = later.groupby(bins, sort=False)["rows"].sum().reset_index()
        kept = pooled.loc[[not self.is_small(count) for count in pooled["rows"]]]
        return kept.assign(rows=kept["rows"].map(self.rounded))


def _observed_risk(tables: Tables, state: str, labels: Mapping[Any, str]) -> float:
    """A group's, at the last time. Under a target, `natural_course` alone has the cohort's."""
    rows = where(tables["estimates"], intervention=OBSERVED, state=state, **labels)["estimate"]
    if rows.empty:
        rows = where(tables["natural_course"], variable=state, **labels)["observed"]
    return float(rows.iloc[-1]) if len(rows) else math.nan


def _hide_numbers(words: str) -> str:
    return _NUMBER.sub(lambda found: found[1] or HIDDEN, words)


def _without(table: pd.DataFrame, name: str, labels: dict[str, str]) -> pd.DataFrame:
    """The table without a subgroup's rows, or without its estimates for one state."""
    if name in _TO_THE_HORIZON:
        # Their states add up to the horizon.
        labels = {column: label for column, label in labels.items() if column != "state"}
    if not set(labels) <= set(table):
        return table
    return table.drop(index=where(table, **labels).index)


def _between(pairs: pd.DataFrame, contrasts: pd.DataFrame) -> pd.DataFrame:
    """The contrasts between subgroups that are both shown. With one, a pair gives the other."""
    if pairs.empty:
        return pairs
    same = ["by", "intervention", "reference", "state", "from_time", "time", "measure"]
    same = [column for column in same if column in pairs]
    for side in ("group", "reference_group"):
        pairs = pairs.merge(contrasts[[*same, "group"]].rename(columns={"group": side}))
    return pairs
