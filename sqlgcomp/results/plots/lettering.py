"""Users' labels, drawn as they were written."""

import re
import unicodedata
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def wrapped(label: str, width: int, most_lines: int = 4) -> str:
    """The label in lines of `width`, broken after a space or an underscore where possible.

    One that is too long loses its middle, since labels often differ only at their ends.
    """
    # No font draws a control character, and an SVG file may not hold one.
    text = "".join(" " if unicodedata.category(x) in ("Cc", "Cn") else x for x in label)
    lines = [""]
    for word in re.findall(r"_*[^ _]+[ _]?|[ _]", text):
        for piece in [word] if _width(word) <= width else word:
            if _width(lines[-1] + piece.rstrip()) > width:
                lines.append("")
            lines[-1] += piece
    if len(lines) > most_lines:
        lines[most_lines - 2 : -1] = [lines[most_lines - 2].rstrip() + "…"]
    return "\n".join(map(str.strip, lines))


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(x) in "WF" else 1 for x in text)


def keep_literal(figure: Figure) -> None:
    """No text is read as mathematics, and any installed font may supply a missing letter."""
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        text.set_usetex(False)
        others = [_family_with(letter) for letter in text.get_text() if not letter.isascii()]
        if any(others):
            text.set_fontfamily([*text.get_fontfamily(), *dict.fromkeys(filter(None, others))])


@cache
def _family_with(letter: str) -> str | None:
    fonts = font_manager.fontManager.ttflist
    for font in sorted(fonts, key=lambda x: (x.name != "DejaVu Sans", x.name)):
        # Last Resort has a placeholder for every letter.
        regular = (font.style, font.weight) == ("normal", 400) and "Resort" not in font.name
        try:
            if regular and font_manager.get_font(font.fname).get_char_index(ord(letter)):
                return font.name
        except (OSError, RuntimeError):
            # matplotlib's list keeps fonts that have since been removed.
            continue
    return None
