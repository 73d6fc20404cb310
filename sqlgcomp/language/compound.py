"""Expressions made of any number of others: CASE, sums, disjunctions and lists."""

from collections.abc import Callable, Sequence

from sqlgcomp.language.tree import FALSE, TRUE, ZERO, Expr, Kind, Operand, literal, sql


def choose(condition: Expr, then: Operand, otherwise: Operand = None) -> Expr:
    """CASE WHEN: a missing condition counts as false."""
    yes, no = literal(then), literal(otherwise)
    if condition == TRUE or yes == no:
        return yes
    if condition == FALSE:
        return no
    return first_of([(condition, yes)], no)


def first_of(branches: Sequence[tuple[Expr, Operand]], otherwise: Operand = None) -> Expr:
    """The value of the first branch whose condition holds."""
    if not branches:
        return literal(otherwise)
    args = [literal(part) for branch in branches for part in branch] + [literal(otherwise)]
    slots = " ".join(f"WHEN {{{i}}} THEN {{{i + 1}}}" for i in range(0, len(args) - 1, 2))
    kinds = [arg.kind for arg in (*args[1::2], args[-1]) if arg.kind is not Kind.UNKNOWN]
    template = f"(CASE {slots} ELSE {{{len(args) - 1}}} END)"
    return sql(template, *args, kind=kinds[0] if kinds else Kind.UNKNOWN, function="case")


def list_of(items: Sequence[Operand]) -> Expr:
    return sql("[" + ", ".join(f"{{{i}}}" for i in range(len(items))) + "]", *items)


def total(parts: Sequence[Expr]) -> Expr:
    return _balanced(parts, Expr.__add__) if parts else ZERO


def any_of(conditions: Sequence[Expr]) -> Expr:
    return _balanced(conditions, Expr.__or__) if conditions else FALSE


def _balanced(parts: Sequence[Expr], join: Callable[[Expr, Expr], Expr]) -> Expr:
    # DuckDB nests expressions 1,000 deep at most.
    half = len(parts) // 2
    return join(_balanced(parts[:half], join), _balanced(parts[half:], join)) if half else parts[0]
