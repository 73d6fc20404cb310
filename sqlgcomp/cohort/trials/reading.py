"""What a study reads of the rows before a trial, and of the trial itself. Touches no data."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from sqlgcomp.cohort.names import TRIAL_NAME, inputs_of, names_in, syntax_of_analysis
from sqlgcomp.language import history
from sqlgcomp.language.binding import LONGEST_LAG, find_name
from sqlgcomp.language.parsing import parse
from sqlgcomp.language.tree import Expr, Kind
from sqlgcomp.study import Study

_LOOKING_BACK = set(history.NAMES) - {"baseline"}


@dataclass(frozen=True)
class HistoryRead:
    lags: int
    """How many rows before a trial its lags and rolling summaries reach."""
    summaries: frozenset[Expr]
    """The unbound calls, such as cumsum(A), that reach back to a person's first row."""
    unread: tuple[str, ...]
    """The derived names that have a history, and that at most a criterion reads."""


def history_read(study: Study) -> HistoryRead:
    """The history that person-trials must keep. Studies that agree in it can share their rows."""
    definitions = Definitions(study)
    written = syntax_of_analysis(study)
    written += [Expr("name", value=name) for name, x in definitions.items() if reads_the_trial(x)]
    trees, read = list(map(definitions.written_out, written)), names_in([], written)
    read += [x for name in read for x in inputs_of(study, name)]
    unread = (
        name for name, x in definitions.items() if _looks_back(x) and not find_name(name, read)
    )
    reaches: dict[Expr, int] = {}
    # These read a person's last value without a call of lag().
    has_last_value = study.outcome.type == "multistate" or any(
        x.when or x.family == "absorbing" for x in study.variables.values()
    )
    unbounded = (x for tree in trees for x in tree.walk() if _calls(x, history.SUMMARIES))
    lags = max([int(has_last_value), *(_reach(tree, reaches) for tree in trees)])
    return HistoryRead(lags, frozenset(unbounded), tuple(unread))


def _reach(node: Expr, known: dict[Expr, int]) -> int:
    if node not in known:
        own = 0
        if _calls(node, ["lag", *history.ROLLING]):
            # Anything but a whole number in range is refused when the call is bound.
            given = node.args[1].value if node.args[1:] else 1.0
            periods = int(given) if isinstance(given, float) and 1 <= given <= LONGEST_LAG else 1
            own = periods - (node.value != "lag")
        known[node] = own + max((_reach(x, known) for x in node.args), default=0)
    return known[node]


def _calls(node: Expr, functions: Iterable[str]) -> bool:
    return node.op == "call" and node.value in functions


def _looks_back(tree: Expr) -> bool:
    return any(_calls(node, _LOOKING_BACK) for node in tree.walk())


def names_the_trial(tree: Expr) -> bool:
    return any(x.op == "name" and x.value.casefold() == TRIAL_NAME for x in tree.walk())


def reads_the_trial(tree: Expr) -> bool:
    """Whether a row's value depends on the trial that the row is in."""
    return names_the_trial(tree) or any(_calls(node, ["baseline"]) for node in tree.walk())


def reads_the_trial_in_history(tree: Expr) -> bool:
    return any(_calls(x, _LOOKING_BACK) and reads_the_trial(x) for x in tree.walk())


class Definitions:
    """The names of [derive] and of `observed`, to write out in unbound expressions."""

    def __init__(self, study: Study) -> None:
        observed = {name: x.observed for name, x in study.variables.items() if x.observed}
        texts = {**study.derive, **observed}
        self._texts = {name: text for name, text in texts.items() if isinstance(text, str)}
        self._done: dict[str, Expr] = {}

    def items(self) -> Iterator[tuple[str, Expr]]:
        return ((name, self._of(name)) for name in self._texts)

    def written_out(self, tree: Expr) -> Expr:
        def change(node: Expr) -> Expr | None:
            name = find_name(node.value, self._texts) if node.op == "name" else None
            return self._of(name) if name else None

        return tree.rewrite(change)

    def _of(self, name: str) -> Expr:
        if name not in self._done:
            # A circle stops here, and is refused when the name is bound.
            self._done[name] = Expr("name", value=name, kind=Kind.UNKNOWN)
            self._done[name] = self.written_out(parse(self._texts[name]))
        return self._done[name]
