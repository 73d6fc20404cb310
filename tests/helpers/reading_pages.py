"""Ways to read a report's page, and a figure."""

import base64
import html
import io
import re
from unittest import mock
from xml.etree import ElementTree

from matplotlib.text import Text

from sqlgcomp.results.plots.view import NothingToDraw
from sqlgcomp.results.report import draft, figures
from sqlgcomp.results.report.disclosure import Disclosure
from sqlgcomp.results.report.page import draft_of, page


def without_figures():
    """They take nearly all of a report's time."""
    return mock.patch.object(draft, "images", side_effect=NothingToDraw)


def page_of(result, least=None, *, drawn=True):
    """Its figures, if they are `drawn`, have no PDF, which takes as long as all the rest."""
    as_svg = mock.patch.object(figures, "_LEFT_OUT", {"svg": ("Date",)})
    with as_svg if drawn else without_figures():
        return page(result, Disclosure(least))


def tables_of(result, least=None):
    """The cells of the report's first table of each name."""
    with without_figures():
        return {x.name: x.grid for x in reversed(draft_of(result, Disclosure(least)).exhibits)}


def words(page, section):
    (inside,) = re.findall(f'(?s)<section id="{section}">(.*?)</section>', page)
    inside = re.sub("</?code>|<a download.*?</a>", "", inside)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", inside)).split())


def figure_words(page):
    images = map(base64.b64decode, re.findall(r'<img src="[^"]*base64,([^"]+)', page))
    return {text.strip() for image in images for text in ElementTree.fromstring(image).itertext()}


def everything_in(page):
    """The page, with the text of its figures and tables in place of their encoded files."""

    def decoded(url):
        return "" if url[1] == "application/pdf" else base64.b64decode(url[2]).decode()

    return re.sub(r'data:([^;"]+);base64,([^"]+)', decoded, page)


def panel(figure, title):
    (axes,) = [x for x in figure.axes if x.get_title("left").replace("\n", " ") == title]
    return axes


def line(axes, name):
    (found,) = [x for x in axes.lines if x.get_label() == name]
    return found


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [x.get_text() for x in figure.findobj(Text) if x.get_visible()]
