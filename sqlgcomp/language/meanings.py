"""What a source says of a column beyond its kind, such as an order, and how functions obey it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from sqlgcomp.errors import StudyError, spelled
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.functions import call, reads_text
from sqlgcomp.language.tree import Expr, Kind, literal, sql

EQUALITIES = ("=", "<>", "is distinct from", "is not distinct from", "in", "case of")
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
    """Whether the column holds numbers that are labels."""
    order: tuple[str | float, ...] = ()
    """The levels of an ordered categorical, lowest first."""
    caseless: bool = False
    """Whether text that differs only in letter case is the same, as in PostgreSQL's citext."""
    order_is_lost: bool = False
    """Whether the column is an ordered categorical, in a format that drops the order."""
    units_per_day: float | None = None
    """For a duration that is read as a number: how many of its units make a day."""
    without_blanks: Callable[[Expr], Expr] | None = None
    """For numbers with stray text: the function that turns `n/a` and the like into missing."""
    respelled: Callable[[str], str] = str
    """For codes: the column's own spelling of a number, where it has only one."""
    as_number: Callable[[Expr], Expr] | None = None
    """For codes such as 250.1 and 250.10, which are kept as text: how to read one as a number."""


PLAIN = Meaning()


def returned_args(name: str, count: int) -> list[int]:
    """The positions of the arguments that a function may return unchanged."""
    if name in ("if", "case", "case of") and count:
        return [*range(2 if name == "case of" else 1, count - 1, 2), count - 1]
    if name in ("coalesce", "ifnull", "greatest", "least"):
        return list(range(count))
    return [0] if name in ("lag", "baseline", "nullif") and count else []


def compared_args(name: str, count: int) -> list[int]:
    """The positions of the arguments that a function compares with each other."""
    return [0, *range(1, count - 1, 2)] if name == "case of" and count else list(range(count))


def reads_spelling(call: Expr) -> bool:
    """Whether an unbound call takes a code as text. A comparison such as < takes its number."""
    name, written = call.value, call.args
    if name in ("cast", "try_cast"):
        return bool(written) and written[-1].value in ("TEXT", "VARCHAR")
    if name == "nullif":
        return any(arg.kind is Kind.TEXT for arg in written)
    return name not in _RANKING and reads_text(name, written)


def call_with_meanings(name: str, args: Sequence[Expr], meanings: Sequence[Meaning]) -> Expr:
    """Call a function, respecting the order or the caselessness that its arguments declare."""
    places = compared_args(name, len(args))
    order = next((meanings[i].order for i in places if meanings[i].order), ())
    if name in (*_RANKING, "greatest", "least"):
        if order:
            return _by_rank(name, args, order)
        if any(meanings[i].order_is_lost and args[i].kind is Kind.TEXT for i in places):
            raise StudyError(
                "an ordered categorical is a partition here, and folders do not keep its order. "
                "List the levels that are meant, with IN."
            )
    if any(meanings[i].caseless for i in places):
        if name in _MATCHING:
            texts = [i for i in places if args[i].kind is Kind.TEXT]
            args = [call("lower", x) if i in texts else x for i, x in enumerate(args)]
        elif name in ("regexp_matches", "regexp_replace") and args[1:]:
            args = [args[0], call("||", "(?i)", args[1]), *args[2:]]
        elif name == "nullif" and len(args) == 2:
            return call("if", call_with_meanings("=", args, meanings), None, args[0])
    return call(name, *args)


def _by_rank(name: str, args: Sequence[Expr], order: Sequence[str | float]) -> Expr:
    """Compare the levels of an ordered categorical by their ranks."""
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
