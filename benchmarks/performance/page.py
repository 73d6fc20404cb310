"""The table of figures in docs/performance.md, whose first column names each row's benchmark."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from benchmarks.measure import machine, markdown, write_figures
from benchmarks.performance.bench import Figure

_VERDICTS = {True: ": met", False: ": **missed**", None: ""}
_FIGURES = re.compile(r"<!-- figures -->(.*)<!-- end of figures -->", re.DOTALL)
_ROW = re.compile(r"^\| `(\w+)` \| (.*) \| (.*) \| (.*) \|$", re.MULTILINE)


def rows(name: str, figures: Iterable[Figure]) -> list[tuple[str, ...]]:
    return [(name, x.work, x.measured, x.target + _VERDICTS[x.met]) for x in figures]


def table(lines: Iterable[tuple[str, ...]]) -> str:
    headings = ("benchmark", "work", "measured", "target")
    return markdown(headings, [(f"`{name}`", *cells) for name, *cells in lines])


def rewrite(page: Path, measured: list[tuple[str, ...]], benchmarks: Sequence[str]) -> None:
    """Replace the rows of what was measured. The table holds `benchmarks`, in their order."""
    (figures,) = _FIGURES.findall(page.read_text(encoding="utf-8"))
    replaced = {row[0] for row in measured}
    known = [row for row in _ROW.findall(figures) if row[0] not in replaced] + measured
    by_name = {name: [row for row in known if row[0] == name] for name in benchmarks}
    lacking = ", ".join(f"`{name}`" for name, own in by_name.items() if not own)
    note = f" These benchmarks have no figure yet: {lacking}." if lacking else ""
    text = table(row for own in by_name.values() for row in own)
    write_figures(page, f"{text}\n\nMeasured on {machine()}.{note}")
