"""The right-hand side of a formula, as a list of terms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from sqlgcomp.errors import StudyError, located, suggestion
from sqlgcomp.language.binding import find_name
from sqlgcomp.language.parsing import lexemes, parse
from sqlgcomp.language.tree import Expr

MOST_TERMS = 5000
MOST_FACTORS = 20  # in one interaction
_NO_INTERCEPT = "every model has an intercept. Remove `- 1` or `0` from the formula."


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
    # None marks a group that is still being read.
    known: dict[str, list[Term] | None] = {}

    def group(name: str) -> list[Term]:
        if name not in known:
            known[name] = None
            with located(f"the group `{name}` of [terms]"):
                known[name] = _Parser(groups[name], expand).read() if groups[name].strip() else []
        if (terms := known[name]) is None:
            raise StudyError(f"the group `{name}` in [terms] contains itself.")
        return terms

    def expand(factor: WrittenFactor) -> list[Term]:
        syntax = factor.syntax
        if syntax.op == "name" and (found := find_name(syntax.value, groups)):
            return group(found)
        if syntax.op == "call" and syntax.value == "earlier":
            name = str(syntax.args[0].value) if len(syntax.args) == 1 else ""
            if not (found := find_name(name, groups)):
                hint = suggestion(name, groups)
                raise StudyError(f"earlier() takes the name of one group from [terms]. {hint}")
            return [term for term in group(found) if all(map(is_earlier, term))]
        return [(factor,)]

    try:
        return sorted(filter(None, _Parser(text, expand).read()), key=len)
    except RecursionError:
        raise StudyError("the formula is nested too deeply. Simplify it.") from None


class _Parser:
    """Recursive descent. `:` binds tighter than `*`, and `*` tighter than `+` and `-`."""

    def __init__(self, text: str, expand: Callable[[WrittenFactor], list[Term]]) -> None:
        self._text, self._expand = text, expand
        self._lexemes, self._at = lexemes(text), 0

    def read(self) -> list[Term]:
        if any(lexeme.text == "~" for lexeme in self._lexemes):
            raise StudyError(
                "a model is only the right-hand side. Remove `~` and what precedes it."
            )
        terms = self._sum()
        if self._next:
            raise self._unexpected()
        return terms

    @property
    def _next(self) -> str:
        return self._lexemes[self._at].text if self._at < len(self._lexemes) else ""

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
        terms = {frozenset(term): term for term in self._product()}
        while (sign := self._next) in ("+", "-"):
            self._take(sign)
            for term in self._product():
                if sign == "+":
                    terms.setdefault(frozenset(term), term)
                elif term:
                    terms.pop(frozenset(term), None)
                else:
                    raise StudyError(_NO_INTERCEPT)
            _limit_terms(len(terms))
        return list(terms.values())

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
            raise StudyError(_NO_INTERCEPT)
        if not (self._next[:1].isidentifier() or self._next.startswith(("`", '"'))):
            raise self._unexpected()
        text = self._factor_text()
        return self._expand(WrittenFactor(text, parse(text)))

    def _factor_text(self) -> str:
        start = self._lexemes[self._at].start
        self._at += 1
        while self._take(".") and self._next:
            self._at += 1
        depth = int(self._take("("))
        while depth:
            if not self._next:
                raise self._unexpected()
            depth += {"(": 1, ")": -1}.get(self._next, 0)
            self._at += 1
        return " ".join(self._text[start : self._lexemes[self._at - 1].end].splitlines())


def _limit_terms(count: int) -> None:
    if count > MOST_TERMS:
        raise StudyError(f"the formula has more than {MOST_TERMS:,} terms. Use fewer interactions.")


def _crossed(left: list[Term], right: list[Term]) -> list[Term]:
    _limit_terms(len(left) * len(right))
    terms = _distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])
    if any(len(term) > MOST_FACTORS for term in terms):
        raise StudyError(f"an interaction has more than {MOST_FACTORS} factors. Use fewer.")
    return terms


def _distinct(terms: list[Term]) -> list[Term]:
    first: dict[frozenset[WrittenFactor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())
