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


def place_among(key: Expr, levels: Sequence[Operand], in_lists: bool) -> Expr:
    """A value's place from 1, or 0 if it is none of the levels. `in_lists` is for DuckDB."""
    first, last = levels[0], levels[-1]
    if in_lists and _are_consecutive(levels):
        is_among = f"{{0}} BETWEEN {_inlined(first)} AND {_inlined(last)} AND {{0}} = floor({{0}})"
        place = f"CASE WHEN {is_among} THEN {{0}} - {_inlined(first)} + 1 ELSE 0 END"
    elif in_lists:
        place = f"coalesce(list_position([{', '.join(map(_inlined, levels))}], {{0}}), 0)"
    else:
        cases = (f"WHEN {_inlined(level)} THEN {i}" for i, level in enumerate(levels, 1))
        place = f"CASE {{0}} {' '.join(cases)} ELSE 0 END"
    return sql(f"(CASE WHEN {{0}} IS NOT NULL THEN CAST({place} AS DOUBLE) END)", key)


def _are_consecutive(levels: Sequence[Operand]) -> bool:
    if not (isinstance(first := levels[0], int | float) and abs(first) < 2**52):
        return False
    return list(levels) == list(range(int(first), int(first) + len(levels)))


def at_place(place: Expr, numbers: Sequence[Expr], in_lists: bool) -> Expr:
    """One of `numbers`, counting from 0. None of them may read a column."""
    if in_lists:
        return sql(f"[{', '.join(map(_inlined, numbers))}][CAST({{0}} AS INT) + 1]", place)
    cases = " ".join(f"WHEN {i} THEN {_inlined(x)}" for i, x in enumerate(numbers))
    return sql(f"(CASE {{0}} {cases} END)", place)


def _inlined(constant: Operand) -> str:
    """As part of a node's template, where rewriting a tree does not have to visit it."""
    return literal(constant).to_sql().replace("{", "{{").replace("}", "}}")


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
