"""The operators and scalar functions that an expression may use, with their types.

Only what is listed here reaches the database, so no expression can read a file or a setting.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

from sqlgcomp.errors import StudyError, suggestion
from sqlgcomp.language import history
from sqlgcomp.language.compound import first_of
from sqlgcomp.language.tree import NULL, Expr, Kind, Operand, comparison, literal, number, sql, test

N, C, T, D = Kind.NUMBER, Kind.CONDITION, Kind.TEXT, Kind.DATE
_TYPES = {N: "DOUBLE", C: "BOOLEAN", T: "VARCHAR", D: "DATE", Kind.INTERVAL: "INTERVAL"}


@dataclass(frozen=True)
class Signature:
    template: str
    takes: tuple[Kind, ...]
    gives: Kind


def _by_name(*rows: tuple[str, str, tuple[Kind, ...], Kind]) -> dict[str, list[Signature]]:
    """A row has names, their SQL with NAME for each name, and the kinds that they take and give."""
    signatures: dict[str, list[Signature]] = {}
    for names, template, takes, gives in rows:
        for name in names.split():
            signature = Signature(template.replace("NAME", name), takes, gives)
            signatures.setdefault(name, []).append(signature)
    return signatures


_MAKE_DATE = "make_date(CAST({0} AS INTEGER), CAST({1} AS INTEGER), CAST({2} AS INTEGER))"
# Where a name has several rows, the first that fits its arguments is used.
_SIGNATURES = _by_name(
    ("abs cbrt ceil ceiling floor trunc round sign", "NAME({0})", (N,), N),
    ("exp sin cos tan atan sinh cosh tanh", "NAME({0})", (N,), N),
    ("round", "round({0}, CAST({1} AS INTEGER))", (N, N), N),
    ("pow power atan2", "NAME({0}, {1})", (N, N), N),
    ("pi", "pi()", (), N),
    ("isnan isinf isfinite", "NAME({0})", (N,), C),
    ("+ - * / %", "({0} NAME {1})", (N, N), N),
    ("//", "trunc({0} / {1})", (N, N), N),
    ("mod", "({0} % {1})", (N, N), N),
    ("negative", "(- {0})", (N,), N),
    # DuckDB raises outside the domain, even on rows that no model reads. NULL is reported later,
    # with its model and term, and only where it is needed.
    ("log ln", "ln(CASE WHEN {0} > 0 THEN {0} END)", (N,), N),
    ("log2 log10", "NAME(CASE WHEN {0} > 0 THEN {0} END)", (N,), N),
    ("sqrt", "sqrt(CASE WHEN {0} >= 0 THEN {0} END)", (N,), N),
    ("asin acos", "NAME(CASE WHEN abs({0}) <= 1 THEN {0} END)", (N,), N),
    ("and", "({0} AND {1})", (C, C), C),
    ("or", "({0} OR {1})", (C, C), C),
    ("not", "(NOT {0})", (C,), C),
    ("||", "({0} || {1})", (T, T), T),
    ("like", "({0} LIKE {1})", (T, T), C),
    ("ilike", "({0} ILIKE {1})", (T, T), C),
    ("lower upper trim ltrim rtrim", "NAME({0})", (T,), T),
    ("replace regexp_replace", "NAME({0}, {1}, {2})", (T, T, T), T),
    ("contains starts_with ends_with regexp_matches", "NAME({0}, {1})", (T, T), C),
    ("left right", "NAME({0}, CAST({1} AS INTEGER))", (T, N), T),
    ("substr substring", "substr({0}, CAST({1} AS INTEGER), CAST({2} AS INTEGER))", (T, N, N), T),
    ("substr substring", "substr({0}, CAST({1} AS INTEGER))", (T, N), T),
    ("split_part", "split_part({0}, {1}, CAST({2} AS INTEGER))", (T, T, N), T),
    ("length len", "CAST(length({0}) AS DOUBLE)", (T,), N),
    ("strpos instr", "CAST(strpos({0}, {1}) AS DOUBLE)", (T, T), N),
    ("year quarter month week day", "CAST(NAME({0}) AS DOUBLE)", (D,), N),
    ("dayofweek isodow dayofyear", "CAST(NAME({0}) AS DOUBLE)", (D,), N),
    ("date_part datepart", "CAST(date_part({0}, {1}) AS DOUBLE)", (T, D), N),
    ("date_diff datediff date_sub", "CAST(NAME({0}, {1}, {2}) AS DOUBLE)", (T, D, D), N),
    ("date_trunc", "CAST(date_trunc({0}, {1}) AS DATE)", (T, D), D),
    ("last_day", "last_day({0})", (D,), D),
    ("make_date", _MAKE_DATE, (N, N, N), D),
    ("interval", "CAST({0} AS INTERVAL)", (T,), Kind.INTERVAL),
    ("-", "CAST(date_diff('day', {1}, {0}) AS DOUBLE)", (D, D), N),
    ("+ -", "({0} NAME CAST({1} AS INTEGER))", (D, N), D),
    ("+ date_add", "CAST({0} + {1} AS DATE)", (D, Kind.INTERVAL), D),
    ("-", "CAST({0} - {1} AS DATE)", (D, Kind.INTERVAL), D),
)
_SPANS = ("second", "minute", "hour", "day", "week", "month", "quarter", "year", "decade")
_UNITS = {
    **dict.fromkeys(("date_trunc", "date_diff", "datediff", "date_sub"), _SPANS),
    **dict.fromkeys(
        ("date_part", "datepart"),
        (*_SPANS, "dow", "dayofweek", "isodow", "doy", "dayofyear", "isoyear", "epoch"),
    ),
}
# What users of R and of SQL's aggregates are likely to write.
_INSTEAD = {
    "factor": "C(x), as a term of the formula",
    "age": "date_sub('year', birth, day) for whole years",
    "concat": "a || b",
    "ifelse": "if(condition, a, b)",
    "sum": "cumsum(x) for the sum so far",
    **dict.fromkeys(("ns", "bs"), "rcs(x, 4), as a term of the formula"),
    **dict.fromkeys(("mean", "avg", "cumavg"), "cummean(x) for the mean so far"),
    **dict.fromkeys(("max", "pmax"), "greatest(a, b), or cummax(x) for the largest so far"),
    **dict.fromkeys(("min", "pmin"), "least(a, b), or cummin(x) for the smallest so far"),
}
_DEFINED = "nullif({0}, CAST('nan' AS DOUBLE))"
_DIVISIONS = ("({0} / {1})", "({0} % {1})", "trunc({0} / {1})")
_POWERS = ("pow({0}, {1})", "power({0}, {1})")
_OF_INFINITIES = ("({0} + {1})", "({0} - {1})", "({0} * {1})")
KEEP_NAN = {"+", "-", "*", "/", "%", "//", "mod", "negative", "isnan", "isinf", "isfinite"} | {
    "abs", "exp", "log", "ln", "log2", "log10", "sqrt", "cbrt", "pow", "power", "round", "floor",
    "ceil", "ceiling", "trunc", "sin", "cos", "tan", "atan", "sinh", "cosh", "tanh", "if", "case",
}  # fmt: skip
"""Functions that may be given NaN, since they give it back or ask about it."""

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=", "is distinct from", "is not distinct from")


def call(name: str, *operands: Operand) -> Expr:
    """The typed tree for a function or operator, or an error that says what it takes."""
    args = [literal(operand) for operand in operands]
    if name in ("pow", "power") and len(args) == 2 and args[1] in (literal(2), literal(3)):
        # Several times quicker than pow(), which simulation feels.
        square = call("*", args[0], args[0])
        return square if args[1].value == 2 else call("*", square, args[0])
    if name in _SPECIAL:
        fewest, most, build = _SPECIAL[name]
        if not fewest <= len(args) <= most:
            raise StudyError(f"`{name}` cannot take {len(args)} arguments.")
        return build(name, args)
    if name not in _SIGNATURES:
        known = filter(str.isidentifier, (*history.NAMES, *_SIGNATURES, *_SPECIAL))
        hint = f"Write {_INSTEAD[name]}." if name in _INSTEAD else suggestion(name, known)
        raise StudyError(f"the function `{name}` is not allowed. {hint}")
    if name in _UNITS and args and args[0].kind is not Kind.UNKNOWN:
        _check_unit(name, args[0])
    for signature in _SIGNATURES[name]:
        fitted = [_as(arg, kind) for arg, kind in zip(args, signature.takes, strict=False)]
        if len(args) == len(signature.takes) and all(fitted):
            typed = map(_typed, filter(None, fitted), signature.takes)
            return sql(signature.template, *typed, kind=signature.gives)
    takes = " or ".join(_kinds(signature.takes) for signature in _SIGNATURES[name])
    raise StudyError(f"`{name}` takes {takes}, not {_kinds([arg.kind for arg in args])}.")


def convert(tree: Expr, kind: Kind) -> Expr:
    """`tree` where `kind` is wanted: conditions and numbers stand for each other."""
    converted = _as(tree, kind)
    if converted is None:
        raise StudyError(f"this is {tree.kind.value}, where {kind.value} is needed.")
    return converted


def defined(tree: Expr) -> Expr:
    """`tree`, but missing where it is not a number. Engines rank 0 / 0 above every number."""
    return sql(_DEFINED, tree, function="nullif") if _may_be_nan(tree) else tree


def _may_be_nan(tree: Expr) -> bool:
    # Conditions and text were made from defined values, so the search stops at them.
    bare = tree.rewrite(lambda x: NULL if x.kind is not N or x.value == _DEFINED else None)
    # DuckDB writes nullif's argument out twice, so a mere sum does not nest one in another.
    is_first = all(node.value != _DEFINED for node in tree.walk())
    for node in (node for node in bare.walk() if node.op == "sql"):
        constant = [arg.op == "literal" and bool(arg.value) for arg in node.args]
        if node.value in _DIVISIONS and not constant[1]:
            return True
        if node.value in _POWERS or node.value.startswith(("cast(", "try_cast(")):
            return True
        if is_first and node.value in _OF_INFINITIES and not any(constant):
            return True
    return False


def _as(tree: Expr, kind: Kind) -> Expr | None:
    if tree.kind is kind or tree.kind is Kind.UNKNOWN:
        return tree
    if (tree.kind, kind) == (C, N):
        return number(tree)
    if (tree.kind, kind) == (N, C):
        return test("({0} <> 0)", defined(tree))
    if tree.op == "literal" and (tree.kind, kind) == (T, D):
        return sql("CAST({0} AS DATE)", tree, kind=D)
    if tree.op == "literal" and (tree.kind, kind) == (T, N):
        with suppress(ValueError):
            return literal(float(tree.value))
    return None


def _check_unit(name: str, unit: Expr) -> None:
    written = str(unit.value).lower().removesuffix("s") if unit.op == "literal" else ""
    if written not in _UNITS[name]:
        hint = suggestion(written, _UNITS[name])
        raise StudyError(f"`{name}` begins with a unit in quotes, such as 'month'. {hint}")


def _typed(tree: Expr, kind: Kind) -> Expr:
    """DuckDB cannot choose among a function's forms for a bare NULL."""
    if tree.kind is not Kind.UNKNOWN:
        return tree
    return sql(f"CAST({{0}} AS {_TYPES[kind]})", tree, kind=kind)


def _kinds(kinds: Sequence[Kind]) -> str:
    return "(" + ", ".join(kind.value for kind in kinds) + ")"


def _alike(name: str, args: Sequence[Expr]) -> tuple[list[Expr], Kind]:
    """The arguments in the one kind that all of them can take."""
    present = {arg.kind for arg in args} - {Kind.UNKNOWN}
    for kind in (N, C, D, T, Kind.INTERVAL):
        converted = [fitted for arg in args if (fitted := _as(arg, kind))]
        if (kind in present or not present) and len(converted) == len(args):
            return converted, kind
    raise StudyError(f"`{name}` cannot mix {' and '.join(sorted(k.value for k in present))}.")


def _compare(name: str, args: list[Expr]) -> Expr:
    return comparison(name, *_alike(name, args)[0])


def _is(name: str, args: list[Expr]) -> Expr:
    value, wanted = args
    # Any number but 0 is true.
    return call("is not distinct from", convert(value, C) if wanted.kind is C else value, wanted)


def _between(name: str, args: list[Expr]) -> Expr:
    return call(">=", args[0], args[1]) & call("<=", args[0], args[2])


def _among(name: str, args: list[Expr]) -> Expr:
    value, *options = _alike(name, args)[0]
    return value.among(options)


def _pick(name: str, args: list[Expr]) -> Expr:
    alike, kind = _alike(name, args)
    slots = ", ".join(f"{{{i}}}" for i in range(len(args)))
    return sql(f"{name}({slots})", *alike, kind=kind, function=name)


def _case(name: str, args: list[Expr]) -> Expr:
    if len(args) % 2 == 0:
        raise StudyError(f"`{name}` needs a condition and a value for each branch.")
    values = _alike(name, [*args[1::2], args[-1]])[0]
    conditions = [convert(condition, C) for condition in args[:-1:2]]
    return first_of(list(zip(conditions, values, strict=False)), values[-1])


def _case_of(name: str, args: list[Expr]) -> Expr:
    value, *parts = args
    parts[:-1:2] = [call("=", value, option) for option in parts[:-1:2]]
    return _case("case", parts)


def _cast(name: str, args: list[Expr]) -> Expr:
    value, target = args[0], str(args[1].value)
    if "INT" in target and target != "INTERVAL":
        return sql(f"CAST({name}({{0}} AS BIGINT) AS DOUBLE)", number(value))
    if target in ("DOUBLE", "FLOAT", "DECIMAL"):
        return sql(f"{name}({{0}} AS DOUBLE)", value)
    if target in ("TEXT", "VARCHAR"):
        # Every number is a double here, and 2 should not become '2.0'.
        text = sql("CAST({0} AS VARCHAR)", value, kind=T)
        if value.kind is not N:
            return text
        whole = sql("CAST(CAST({0} AS BIGINT) AS VARCHAR)", value, kind=T)
        return first_of([(test("({0} = floor({0}) AND abs({0}) < 1e18)", value), whole)], text)
    if target in ("DATE", "BOOLEAN"):
        return sql(f"{name}({{0}} AS {target})", value, kind=D if target == "DATE" else C)
    raise StudyError(f"cannot cast to {target}. Use DOUBLE, INTEGER, VARCHAR, DATE or BOOLEAN.")


_MANY = 10_000
_SPECIAL: dict[str, tuple[int, int, Callable[[str, list[Expr]], Expr]]] = {
    **dict.fromkeys(COMPARISONS, (2, 2, _compare)),
    **dict.fromkeys(("greatest", "least", "coalesce"), (1, _MANY, _pick)),
    **dict.fromkeys(("ifnull", "nullif"), (2, 2, _pick)),
    **dict.fromkeys(("cast", "try_cast"), (2, 2, _cast)),
    "in": (2, _MANY, _among),
    "is": (2, 2, _is),
    "between": (3, 3, _between),
    "case of": (4, _MANY, _case_of),
    "case": (3, _MANY, _case),
    "if": (3, 3, _case),
}


def reads_text(name: str, written: Sequence[Expr]) -> bool:
    """Whether a function, on these unbound arguments, takes a column's text as it is written."""
    if name in (*COMPARISONS, "in", "between", "case of"):
        compared = written[1:-1:2] if name == "case of" else written
        return any(arg.kind is T for arg in compared)
    takes_text = any(T in signature.takes for signature in _SIGNATURES.get(name, ()))
    return takes_text or name in ("cast", "try_cast")
