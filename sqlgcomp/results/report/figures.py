"""A figure as the files that the page shows and a manuscript takes."""

import io
import warnings
from collections.abc import Callable

from matplotlib import style
from matplotlib.figure import Figure

# The browser sets the text, so that it finds a font for any script. The salt makes the ids repeat.
# Journals refuse a PDF with matplotlib's default fonts, which are of Type 3.
_SETTINGS = {"svg.fonttype": "none", "svg.hashsalt": "sqlgcomp", "pdf.fonttype": 42}
_LEFT_OUT = {"svg": ("Date", "Creator"), "pdf": ("CreationDate", "Creator", "Producer")}


def images(draw: Callable[[], Figure]) -> dict[str, bytes]:
    """The figure as SVG and as PDF, whatever the user's settings of matplotlib are."""
    found = {}
    with style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = draw()
        # Left to savefig, the layout would cost a whole extra drawing of each.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
        figure.set_layout_engine(None)
        for format, metadata in _LEFT_OUT.items():
            image = io.BytesIO()
            figure.savefig(image, format=format, metadata=dict.fromkeys(metadata))
            found[format] = image.getvalue()
    return found
