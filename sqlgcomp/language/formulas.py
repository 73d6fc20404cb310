"""The right-hand side of a formula, as a list of terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from sqlgcomp.errors import StudyError, located, suggestion
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.parsing import parse, pieces
from sqlgcomp.language.tree import Expr

MOST_TERMS = 5000


@dataclass(frozen=True)
class WrittenFactor:
    """One operand of a formula, such as `age` or `rcs(age, 4)`."""

    text: str = field(compare=False)
    syntax: Expr


Term = tuple[WrittenFactor, ...]


def read_formula(
    text: str, groups: Mapping[str, str], is_earlier: Callable[[WrittenFactor], bool]
) -> list[Term]:
    """The terms, without the intercept: main effects first, then interactions by their order.

    `groups` is the study's [terms], and `is_earlier` says which factors earlier() keeps.
    """
    try:
        return sorted((term for term in _Reader(text, groups, is_earlier).read() if term), key=len)
    except RecursionError:
        raise StudyError("the formula is nested too deeply. Simplify it.") from None


class _Reader:
    """Recursive descent. `:` binds tighter than `*`, and `*` tighter than `+` and `-`."""

    def __init__(
        self,
        text: str,
        groups: Mapping[str, str],
        is_earlier: Callable[[WrittenFactor], bool],
        inside: tuple[str, ...] = (),
    ) -> None:
        self._text, self._groups, self._is_earlier, self._inside = text, groups, is_earlier, inside
        self._pieces = pieces(text)
        self._at = 0

    def read(self) -> list[Term]:
        if any(piece.text == "~" for piece in self._pieces):
            raise StudyError(
                "a model is only the right-hand side. Remove `~` and what precedes it."
            )
        terms = self._sum()
        if self._next:
            raise self._unexpected()
        return terms

    @property
    def _next(self) -> str:
        return self._pieces[self._at].text if self._at < len(self._pieces) else ""

    def _take(self, text: str) -> bool:
        found = self._next == text
        self._at += found
        return found

    def _unexpected(self) -> StudyError:
        found = f"`{self._next}`" if self._next else "its end"
        return StudyError(
            f"cannot read the formula `{self._text}` at {found}. Join terms with + - : or *, put "
            "arithmetic inside I(), and put an odd name in backticks."
        )

    def _sum(self) -> list[Term]:
        terms = self._product()
        while self._next in ("+", "-"):
            if self._take("+"):
                terms = _distinct(terms + self._product())
            elif self._take("-"):
                removed = {frozenset(term) for term in self._product()}
                if frozenset() in removed:
                    raise _no_intercept()
                terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def _product(self) -> list[Term]:
        terms = self._interaction()
        while self._take("*"):
            others = self._interaction()
            terms = _distinct(terms + others + _crossed(terms, others))
        return terms

    def _interaction(self) -> list[Term]:
        terms = self._operand()
        while self._take(":"):
            terms = _crossed(terms, self._operand())
        return terms

    def _operand(self) -> list[Term]:
        if self._take("("):
            terms = self._sum()
            if not self._take(")"):
                raise self._unexpected()
            return terms
        if self._take("1"):
            return [()]
        if self._next == "0":
            raise _no_intercept()
        if not (self._next[:1].isidentifier() or self._next.startswith(("`", '"'))):
            raise self._unexpected()
        text = self._factor_text()
        syntax = parse(text)
        if syntax.op == "name" and (group := find_name(syntax.value, self._groups)):
            return self._group(group)
        if syntax.op == "call" and syntax.value == "earlier":
            name = str(syntax.args[0].value) if len(syntax.args) == 1 else ""
            if not (group := find_name(name, self._groups)):
                hint = suggestion(name, self._groups)
                raise StudyError(f"earlier() takes the name of one group from [terms]. {hint}")
            return [term for term in self._group(group) if all(map(self._is_earlier, term))]
        return [(WrittenFactor(text, syntax),)]

    def _factor_text(self) -> str:
        start = self._pieces[self._at].start
        self._at += 1
        while self._take(".") and self._next:
            self._at += 1
        depth = int(self._take("("))
        while depth:
            if not self._next:
                raise self._unexpected()
            depth += {"(": 1, ")": -1}.get(self._next, 0)
            self._at += 1
        return " ".join(self._text[start : self._pieces[self._at - 1].end].splitlines())

    def _group(self, name: str) -> list[Term]:
        if name in self._inside:
            raise StudyError(f"the group `{name}` in [terms] contains itself.")
        if not self._groups[name].strip():
            return []
        with located(f"the group `{name}` of [terms]"):
            inside = (*self._inside, name)
            return _Reader(self._groups[name], self._groups, self._is_earlier, inside).read()


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    if len(left) * len(right) > MOST_TERMS:
        raise StudyError(f"the formula has more than {MOST_TERMS:,} terms. Use fewer interactions.")
    return _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[WrittenFactor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


def _no_intercept() -> StudyError:
    return StudyError("every model has an intercept. Remove `- 1` or `0` from the formula.")
