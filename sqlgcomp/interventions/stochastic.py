"""The ways in which comparisons such as `random() < 0.1` can come out, and their chances."""

from collections.abc import Sequence
from itertools import product

from sqlgcomp.language import history
from sqlgcomp.language.compound import any_of, choose
from sqlgcomp.language.functions import call
from sqlgcomp.language.tree import FALSE, ONE, TRUE, ZERO, Expr, is_random

MOST_COMPARISONS = 6
_LESS, _GREATER = ("<", "<="), (">", ">=")


def branches(trees: Sequence[Expr]) -> list[tuple[Expr, dict[Expr, Expr]]] | None:
    """Each branch's chance, and TRUE or FALSE for every comparison in the trees.

    None if they cannot be listed: there are too many, or random() is used in some other way.
    """
    comparisons = {x: parts for tree in trees for x in tree.walk() if (parts := _comparison(x))}
    is_left = any(is_random(tree.substitute(dict.fromkeys(comparisons, TRUE))) for tree in trees)
    if is_left or remembers_draws(trees) or len(comparisons) > MOST_COMPARISONS:
        return None
    cuts = list(dict.fromkeys((draw, bound) for draw, bound, _ in comparisons.values()))
    found = []
    for sides in product((True, False), repeat=len(cuts)):
        below = dict(zip(cuts, sides, strict=True))
        chance = ONE
        for draw in dict.fromkeys(draw for draw, _ in cuts):
            # A uniform draw lies between its highest lower bound and its lowest upper one.
            highs = [bound for (d, bound), under in below.items() if d == draw and under]
            lows = [bound for (d, bound), under in below.items() if d == draw and not under]
            width = call("least", 1, *highs) - call("greatest", 0, *lows)
            unknown = any_of([bound.is_missing for bound in (*highs, *lows)])
            chance *= choose(~unknown, call("greatest", width, ZERO))
        results = {
            node: TRUE if below[draw, bound] == side else FALSE
            for node, (draw, bound, side) in comparisons.items()
        }
        found.append((chance, results))
    return found


def remembers_draws(trees: Sequence[Expr]) -> bool:
    """Whether a history function reads random(). No observed row holds an earlier draw."""
    return any(history.is_history(x) and is_random(x) for tree in trees for x in tree.walk())


def _comparison(node: Expr) -> tuple[Expr, Expr, bool] | None:
    """For `random() < p` and the like: the draw, p, and whether it holds for a draw below p."""
    if node.function not in (*_LESS, *_GREATER):
        return None
    left, right = node.args
    for draw, bound, below in ((left, right, _LESS), (right, left, _GREATER)):
        if draw.op == "random" and not is_random(bound):
            return draw, bound, node.function in below
    return None
