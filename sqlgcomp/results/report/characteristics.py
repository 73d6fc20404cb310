"""A paper's Table 1: the `characteristics` table with a column for each group."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sqlgcomp.results.cells import Grid
from sqlgcomp.results.labels import Labels
from sqlgcomp.results.report.disclosure import HIDDEN, Disclosure
from sqlgcomp.results.report.draft import INDENT
from sqlgcomp.results.summary import Keys


@dataclass(frozen=True)
class Line:
    """A variable, or one of its levels. Each list has everyone's value, and then each group's."""

    level: str | None
    counts: Sequence[int | None]
    """Those who have the level, or a 1, or else any value. None is hidden."""
    means: list[float]
    sds: list[float]
    smds: list[float]


@dataclass(frozen=True)
class Characteristic:
    name: str
    lines: list[Line]
    missing: list[int | None]
    is_counted: bool
    """Whether its means are shares."""


@dataclass(frozen=True)
class Description:
    sizes: dict[str | None, int]
    characteristics: list[Characteristic]

    def differences(self) -> pd.DataFrame:
        """The standardised differences, as the figure reads them."""
        rows = [
            (x.name, line.level, group, smd)
            for x in self.characteristics
            for line in x.lines
            for group, smd in zip(self.sizes, line.smds, strict=True)
        ]
        return pd.DataFrame(rows, columns=["variable", "level", "group", "smd"])


def describe(table: pd.DataFrame, run: Keys, disclosure: Disclosure) -> Description:
    """What the page may show. Any small group could be found from the others, so then none is."""
    record, is_weighted = run["characteristics"], bool(run["study"]["data"]["weight"])
    sizes = {group: round(size) for group, size in record["sizes"]}
    if any(map(disclosure.is_small, sizes.values())):
        sizes = {None: sizes[None]}
    found = []
    for name, rows in table.groupby("variable", sort=False):
        # Under weights, a mean of 0s and 1s does not say how many are 1.
        is_indicator = name in record["indicators"] and not is_weighted
        own = _characteristic(str(name), rows, sizes, is_indicator)
        if name not in record["incomplete"]:
            # The mean counts of imputed copies are rounded, and need not add up.
            own = replace(own, missing=[0] * len(sizes))
        if disclosure.least:
            protect = _with_stand_ins if own.is_counted else _without_telling_means
            own = protect(own, list(sizes.values()), disclosure)
            own = _with_rounded_shares(own, list(sizes.values()), disclosure, is_weighted)
        found.append(own)
    return Description(sizes, found)


def _characteristic(
    name: str, rows: pd.DataFrame, sizes: dict[str | None, int], is_indicator: bool
) -> Characteristic:
    lines, known = [], np.zeros(len(sizes), int)
    for _, own in rows.groupby("level", dropna=False, sort=False):
        level, groups = (
            own["level"].iloc[0],
            [x if isinstance(x, str) else None for x in own["group"]],
        )
        own = own.reset_index().reindex([groups.index(x) if x in groups else -1 for x in sizes])
        counts = own["n"].fillna(0).astype(int)
        known += counts.to_numpy()
        if is_indicator:
            counts = (counts * own["mean"].fillna(0)).round().astype(int)
        values = (own[column].tolist() for column in ("mean", "sd", "smd"))
        lines.append(Line(None if pd.isna(level) else level, counts.tolist(), *values))
    missing = (list(sizes.values()) - known).clip(min=0).tolist()
    return Characteristic(name, lines, missing, is_indicator or lines[0].level is not None)


def _with_stand_ins(x: Characteristic, sizes: list[int], disclosure: Disclosure) -> Characteristic:
    """Each group's counts are parts of its size, and everyone's are the sums of the groups'."""
    table = np.array([*(line.counts for line in x.lines), x.missing], int)
    # The last row is whoever is left: those with a 0 for an indicator.
    is_indicator = x.is_counted and x.lines[0].level is None
    table = np.vstack([table, (sizes - table.sum(axis=0)).clip(min=0) * is_indicator])
    everyone, *groups = (disclosure.parts(column) for column in table.T.tolist())
    nothing: list[int | None] = [None] * len(table)
    columns: list[list[int | None]] = [[*everyone] if everyone else nothing]
    if groups and (known := [parts for parts in groups if parts]) == groups:
        columns = [[_sum(cells, disclosure) for cells in zip(*known, strict=True)]]
        columns += [[*parts] for parts in known]
    else:
        columns += [nothing] * len(groups)
    *counts, missing, _ = map(list, zip(*columns, strict=True))
    lines = [replace(line, counts=own) for line, own in zip(x.lines, counts, strict=False)]
    if x.is_counted and any(map(disclosure.is_small, table.flat)):
        lines = [replace(line, smds=[math.nan] * len(sizes)) for line in lines]
    return replace(x, lines=lines, missing=missing)


def _sum(counts: tuple[int, ...], disclosure: Disclosure) -> int | None:
    """A sum of stand-ins alone is not known to be small, nor to be large."""
    is_known = max(counts) >= (disclosure.least or 0) or disclosure.is_small(sum(counts))
    return sum(counts) if is_known or not any(counts) else None


def _without_telling_means(
    x: Characteristic, sizes: list[int], disclosure: Disclosure
) -> Characteristic:
    """If one group's mean gives a small count, so do everyone's and the other groups' together."""
    (line,) = x.lines
    moments = zip(line.counts, line.means, line.sds, strict=True)
    if any(n and _tells_of_few(n, mean, sd, disclosure) for n, mean, sd in moments):
        blank = [math.nan] * len(sizes)
        x = replace(x, lines=[replace(line, means=blank, sds=blank, smds=blank)])
    return _with_stand_ins(x, sizes, disclosure)


def _tells_of_few(n: int, mean: float, sd: float, disclosure: Disclosure) -> bool:
    """Whether a mean and a deviation rest on few people, or could count the few who stand out."""
    if disclosure.is_small(n) or not sd:
        return disclosure.is_small(n)
    variance, part = sd**2 * (n - 1) / n, mean % 1
    # Whole numbers vary by at least part · (1 − part), and their squares count those who differ.
    if variance > 0.9 * part * (1 - part) and n * variance < (disclosure.least or 0):
        return True
    # (Σx)² / Σx² is how many are not 0, if those are all alike.
    others = n * mean**2 / (mean**2 + variance)
    few = round(min(others, n - others))
    return disclosure.is_small(few) and math.isclose(others, round(others), abs_tol=1e-6)


def _with_rounded_shares(
    x: Characteristic, sizes: list[int], disclosure: Disclosure, is_weighted: bool
) -> Characteristic:
    """Shares are made again from the counts as they are shown."""
    lines = []
    for line in x.lines:
        shares = [
            math.nan
            if is_weighted or n is None or disclosure.is_small(n) or size == missing
            else min(disclosure.rounded(n) / disclosure.rounded(size - (missing or 0)), 1)
            for n, size, missing in zip(line.counts, sizes, x.missing, strict=True)
        ]
        own = replace(line, means=shares, sds=[math.nan] * len(sizes)) if x.is_counted else line
        # The figure would hold all their digits.
        lines.append(replace(own, smds=[round(smd, 2) for smd in line.smds]))
    return replace(x, lines=lines)


def grid(description: Description, study: Keys, disclosure: Disclosure) -> Grid:
    labels, by = Labels(study), study["characteristics"]["by"]
    names = ["All" if group is None else labels.group(by, group) for group in description.sizes]
    differences = ["SMD"] if len(names) == 3 else [f"SMD, {name}" for name in names[2:]]
    units = "Person-trials" if study.get("trials") else "People"
    rows = [[units, *map(disclosure.count, description.sizes.values())]]
    rows += [row for x in description.characteristics for row in _rows(x, labels, disclosure)]
    headings = ["Characteristic", *names, *differences]
    return [headings, *(row + [""] * (len(headings) - len(row)) for row in rows)]


def _rows(x: Characteristic, labels: Labels, disclosure: Disclosure) -> Iterator[list[str]]:
    title = f"{labels.name(x.name)}, {'n (%)' if x.is_counted else 'mean (SD)'}"
    if x.lines[0].level is not None:
        yield [title]
    for line in x.lines:
        name = title if line.level is None else INDENT + labels.level(x.name, line.level)
        cells = _shares(line, disclosure) if x.is_counted else _means(line)
        yield [name, *cells, *(_number(smd, 2) for smd in line.smds[2:])]
    if any(x.missing):
        yield [
            f"{INDENT}Missing",
            *(HIDDEN if n is None else disclosure.count(n) for n in x.missing),
        ]


def _shares(line: Line, disclosure: Disclosure) -> Iterator[str]:
    for count, share in zip(line.counts, line.means, strict=True):
        percent = _number(100 * share, 0 if disclosure.least else 1)
        yield HIDDEN if count is None else disclosure.count(count) + (percent and f" ({percent}%)")


def _means(line: Line) -> Iterator[str]:
    """To two digits of everyone's deviation, and a decimal place unless that is in the hundreds."""
    spread = line.sds[0] if line.sds[0] > 0 else 1
    places = 0 if spread >= 100 else max(1, 1 - math.floor(math.log10(spread)))
    for count, mean, sd in zip(line.counts, line.means, line.sds, strict=True):
        deviation = _number(sd, places)
        text = _number(mean, places) + (deviation and f" ({deviation})")
        yield text or ("" if count == 0 else HIDDEN)


def _number(value: float, places: int) -> str:
    return "" if math.isnan(value) else f"{value:z,.{places}f}".replace("-", "−")
