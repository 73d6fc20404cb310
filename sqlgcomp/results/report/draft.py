"""The report under construction: sections of paragraphs, numbered tables and numbered figures."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from sqlgcomp.results.cells import Grid
from sqlgcomp.results.plots.canvas import TooManyPanels
from sqlgcomp.results.plots.view import NothingToDraw
from sqlgcomp.results.report.figures import images
from sqlgcomp.results.storage import protected

_CODE = re.compile(r"`([^`]*)`")
"""In prose, what stands between backticks is code."""
_BACKTICK = "\ufdd0"
"""Stands in prose for a backtick of the user's. Unicode sets it aside, so that no text holds it."""
INDENT = "\u2003"


@dataclass(frozen=True)
class Paragraph:
    text: str
    style: str = "plain"
    """Or `prose`, which may hold code; `warning`, which may too; or `heading`."""


@dataclass(frozen=True)
class Exhibit:
    """A table or a figure."""

    kind: str
    number: int
    name: str
    """A word of the report's own. No user's text enters a file's name."""
    caption: str
    formats: dict[str, bytes]
    """The file for each extension. A figure of too many panels has none."""
    grid: Grid = field(default_factory=list)
    style: str = ""
    """Of a table: `numbers`; `prose`, whose cells wrap and may hold code; or `folded`."""
    labels: int = 1
    """How many columns of a table name its rows."""

    @property
    def files(self) -> dict[str, bytes]:
        stem = f"{self.kind.lower()}-{self.number:02}-{self.name}"
        return {f"{stem}.{extension}": data for extension, data in self.formats.items()}


@dataclass(frozen=True)
class Section:
    id: str
    heading: str
    blocks: list[Paragraph | Exhibit] = field(default_factory=list)


@dataclass
class Draft:
    sections: list[Section] = field(default_factory=list)

    def begin(self, id: str, heading: str) -> None:
        """Open a section. It is not shown if it stays empty."""
        self.sections.append(Section(id, heading))

    def say(self, *sentences: str, style: str = "plain") -> None:
        if text := " ".join(filter(None, sentences)):
            self.sections[-1].blocks.append(Paragraph(text, style))

    @property
    def exhibits(self) -> list[Exhibit]:
        return [x for section in self.sections for x in section.blocks if isinstance(x, Exhibit)]

    @property
    def next_table(self) -> str:
        """What a sentence calls the table that follows it."""
        return f"Table {self._next('Table')}"

    def table(
        self, name: str, caption: str, grid: Grid, style: str = "numbers", labels: int = 1
    ) -> None:
        """Add a table, unless it has no rows."""
        if grid[1:]:
            cells = [list(map(with_code_as, row)) for row in grid]
            formats = {"csv": _spreadsheet(cells if style == "prose" else grid)}
            table = Exhibit(
                "Table", self._next("Table"), name, caption, formats, grid, style, labels
            )
            self.sections[-1].blocks.append(table)

    def figure(self, name: str, caption: str, draw: Callable[[], Figure]) -> bool:
        """Add a figure, unless the result has nothing for it. Returns whether it was added."""
        try:
            formats = images(draw)
        except TooManyPanels:
            formats = {}
        except NothingToDraw:
            return False
        figure = Exhibit("Figure", self._next("Figure"), name, caption, formats)
        self.sections[-1].blocks.append(figure)
        return True

    def _next(self, kind: str) -> int:
        return 1 + sum(x.kind == kind for x in self.exhibits)


def _spreadsheet(grid: Grid) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows([cell and protected(cell) for cell in row] for row in grid)
    # Without the byte order mark, Excel would not read UTF-8.
    return text.getvalue().encode("utf-8-sig")


def verbatim(text: str) -> str:
    """A user's text for prose, in which none of it then marks code."""
    return text.replace("`", _BACKTICK)


def code(text: str) -> str:
    """A name or an expression for prose. An expression puts its own odd names in backticks."""
    return f"`{verbatim(text)}`"


def with_code_as(prose: str, template: str = r"\1") -> str:
    """Prose as it is shown: by default, as plain text."""
    return _CODE.sub(template, prose).replace(_BACKTICK, "`")


def joined(parts: list[str], last: str = "and") -> str:
    """As in "a, b and c". Semicolons set apart any parts with a comma outside brackets."""
    if any("," in re.sub(r"\(.*\)|`.*`|\d,\d", "", part) for part in parts) and parts[2:]:
        return f"{'; '.join(parts[:-1])}; {last} {parts[-1]}"
    return f" {last} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
