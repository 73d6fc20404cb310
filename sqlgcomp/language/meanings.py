"""What a source says of a column, beyond whether it holds numbers, text or dates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlgcomp.errors import StudyError
from sqlgcomp.language.functions import call, reads_text
from sqlgcomp.language.tree import NULL, Expr, Kind, first_of, literal, spelled, sql

EQUALITIES = ("=", "<>", "is distinct from", "is not distinct from", "in", "case of")
TEXT_TYPES = ("TEXT", "VARCHAR")
_RANKING = ("<", "<=", ">", ">=", "between")
_SEARCHING = ("like", "strpos", "instr", "contains", "starts_with", "ends_with")
_MATCHING = (*EQUALITIES, *_RANKING, *_SEARCHING)

_UNRANKED = sql(
    "CAST(error({0}) AS DOUBLE)",
    "A value is no level of the ordered categorical that it is compared with, so it has no place "
    "in that order. Give every file and column the same levels, or list those meant with IN.",
)


@dataclass(frozen=True)
class Meaning:
    categorical: bool = False
    """Whether it holds numbers that are labels."""
    order: tuple[str | float, ...] = ()
    """The levels of an ordered categorical, lowest first."""
    caseless: bool = False
    """Whether text that differs only in letter case is the same, as in PostgreSQL's citext."""
    order_is_lost: bool = False
    """Whether it is ordered, in a format that does not say how."""
    a_day: float | None = None
    """For a length of time, which is now a number: how much of it makes a day."""
    without_blanks: Callable[[Expr], Expr] | None = None
    """For numbers with stray text: how to make missing what says no more than `n/a` does."""
    respelled: Callable[[str], str] = str
    """For codes: the column's own spelling of a number, where it has only one."""
    as_number: Callable[[Expr], Expr] | None = None
    """For codes such as 250.1 and 250.10, which are kept as text: how to read one as a number."""


PLAIN = Meaning()


def passed_on(name: str, count: int) -> list[int]:
    """Which of a function's arguments it may give back as they are."""
    if name in ("if", "case", "case of") and count:
        return [*range(2 if name == "case of" else 1, count - 1, 2), count - 1]
    if name in ("coalesce", "ifnull", "greatest", "least"):
        return list(range(count))
    return [0] if name in ("lag", "baseline", "nullif") and count else []


def compared(name: str, count: int) -> list[int]:
    """Which of a function's arguments it sets against each other."""
    return [0, *range(1, count - 1, 2)] if name == "case of" and count else list(range(count))


def reads_spelling(call: Expr) -> bool:
    """Whether an unbound call takes a code as it is spelled. One that ranks takes its number."""
    name, written = call.value, call.args
    if name in ("cast", "try_cast"):
        return bool(written) and written[-1].value in TEXT_TYPES
    if name == "nullif":
        return any(arg.kind is Kind.TEXT for arg in written)
    return name not in _RANKING and reads_text(name, written)


def by_equalities(call: Expr) -> Expr | None:
    """An unbound call that takes a code both as text and as a number, with those uses apart."""

    def unbound(name: str, *args: Expr) -> Expr:
        return Expr("call", args, name, Kind.UNKNOWN)

    code, *others = call.args
    texts = [x for x in others if x.kind is Kind.TEXT]
    if call.value == "nullif" and len(others) == len(texts) == 1:
        return unbound("if", unbound("=", code, *texts), NULL, code)
    if call.value == "in" and 0 < len(texts) < len(others):
        rest = (x for x in others if x not in texts)
        return unbound("or", unbound("in", code, *texts), unbound("in", code, *rest))
    return None


def call_as_meant(name: str, args: Sequence[Expr], meanings: Sequence[Meaning]) -> Expr:
    """A function of values whose order, or whose letter case, is their source's own."""
    places = compared(name, len(args))
    order = next((meanings[i].order for i in places if meanings[i].order), ())
    if name in (*_RANKING, "greatest", "least"):
        if order:
            return _in_order(name, args, order)
        if any(meanings[i].order_is_lost and args[i].kind is Kind.TEXT for i in places):
            raise StudyError(
                "an ordered categorical is a partition here, and folders do not keep its order. "
                "List the levels that are meant, with IN."
            )
    if any(meanings[i].caseless for i in places):
        if name in _MATCHING:
            args = [call("lower", x) if _is_text(x, i, places) else x for i, x in enumerate(args)]
        elif name in ("regexp_matches", "regexp_replace") and args[1:]:
            args = [args[0], call("||", "(?i)", args[1]), *args[2:]]
        elif name == "nullif" and len(args) == 2:
            return call("if", call_as_meant("=", args, meanings), None, args[0])
    return call(name, *args)


def _is_text(tree: Expr, place: int, places: Sequence[int]) -> bool:
    return place in places and tree.kind is Kind.TEXT


def _in_order(name: str, args: Sequence[Expr], order: Sequence[str | float]) -> Expr:
    is_text = any(arg.kind is Kind.TEXT and arg.op != "literal" for arg in args)
    levels = [spelled(level) if is_text else _number(level) for level in order]
    if None in levels or levels == sorted(levels):  # type: ignore[type-var]
        return call(name, *args)

    def rank(arg: Expr) -> Expr:
        if arg.op != "literal" or arg.value is None:
            places = [(call("=", arg, level), i) for i, level in enumerate(levels)]
            return first_of([*places, (~arg.is_missing, _UNRANKED)])
        level = spelled(arg.value) if is_text else _number(arg.value)
        if level not in levels:
            raise StudyError(
                f"`{spelled(arg.value)}` is no level of the ordered column that it is compared "
                "with, so it has no place in that order. Name one of the levels."
            )
        return literal(levels.index(level))

    ranked = call(name, *map(rank, args))
    if name in _RANKING:
        return ranked
    return first_of([(ranked.equals(i), level) for i, level in enumerate(levels)])


def _number(level: str | float) -> float | None:
    try:
        return float(level)
    except ValueError:
        return None
