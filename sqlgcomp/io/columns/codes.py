"""Codes such as 250.1 and 250.10, which are one number and two categories."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

from sqlgcomp.engine.steps import step
from sqlgcomp.io.columns.text import trimmed
from sqlgcomp.io.sources import Source
from sqlgcomp.language.meanings import Meaning
from sqlgcomp.language.tree import Expr, Kind, column

_MOST_CODES = 100_000
"""A column with more values is a measurement. The largest classifications have about 70,000."""


def meaning_of_codes(
    source: Source, name: str, texts: Sequence[Expr], as_number: Callable[[Expr], Expr]
) -> Meaning | None:
    """The meaning of numeric text as codes, or None unless some number has several spellings."""
    spellings: dict[float, set[str]] = {}
    text = trimmed(column("raw", Kind.TEXT))
    for raw in texts:
        query = step(
            "io/code_spellings",
            relation=source.relation,
            raw=raw,
            text=text,
            number=as_number(text),
            most=_MOST_CODES + 1,
        )
        if len(rows := source.database.rows(query)) > _MOST_CODES:
            return None
        for spelling, number in rows:
            spellings.setdefault(number, set()).add(spelling)
    several = [same for same in spellings.values() if len(same) > 1]
    if not several or any(x.isalpha() for same in several for x in same):
        return None
    if source.is_text and all(len({x.removesuffix(".0") for x in same}) == 1 for same in several):
        source.database.monitor.warn(
            f"`{name}` spells a number both as 1 and as 1.0 would be, and each spelling is a "
            f"category of its own. If they mean the same, use {name} + 0 in its place."
        )
    return Meaning(as_number=as_number, respelled=partial(_respelled, spellings))


def _respelled(spellings: dict[float, set[str]], text: str) -> str:
    """The data's spelling of a number, if they have exactly one. Otherwise the text itself."""
    with suppress(ValueError):
        if len(known := spellings.get(float(text), ())) == 1:
            return min(known)
    return text
