"""What a study reads of the rows before a trial, and of the trial itself. Touches no data."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

from sqlgcomp.cohort.names import (
    TRIAL_NAME,
    intervened_columns,
    modelled_columns,
    syntax_of_analysis,
)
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
    """The derived names that look back, and that no model or rule works out afresh."""


def history_read(study: Study) -> HistoryRead:
    """The history that person-trials must keep. Studies that agree in it can share their rows."""
    everything = dict(Definitions(study).items())
    by_trial = [name for name, tree in everything.items() if reads_the_trial(tree)]
    definitions = Definitions(study, [x for x in _stored(study) if not find_name(x, by_trial)])
    written = [*syntax_of_analysis(study), *(Expr("name", value=name) for name in by_trial)]
    trees = list(map(definitions.written_out, written))
    unread = [
        x for x, tree in everything.items() if _looks_back(tree) and x not in definitions.read
    ]
    reaches: dict[Expr, int] = {}
    # These read a person's last value without a call of lag().
    has_last_value = study.outcome.type == "multistate" or any(
        x.when or x.family == "absorbing" for x in study.variables.values()
    )
    unbounded = (x for tree in trees for x in tree.walk() if _calls(x, history.SUMMARIES))
    lags = max([int(has_last_value), *(_reach(tree, reaches) for tree in trees)])
    return HistoryRead(lags, frozenset(unbounded), tuple(unread))


def _stored(study: Study) -> list[str]:
    """The names that have a column before the expansion, however they were derived."""
    period = [study.data.time] if study.data.names_the_period else []
    if study.target and study.target.source:
        # A target derives them again, and must learn whether they rest on the cohort's history.
        return period
    modelled = filter(None, (name for _, name, _ in modelled_columns(study)))
    return [*period, *modelled, *intervened_columns(study), *study.missing]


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

    def __init__(self, study: Study, kept: Collection[str] = ()) -> None:
        """The `kept` names stay as they are."""
        observed = {name: x.observed for name, x in study.variables.items() if x.observed}
        texts = {x: y for x, y in {**study.derive, **observed}.items() if not find_name(x, kept)}
        self._texts = {name: text for name, text in texts.items() if isinstance(text, str)}
        self._done: dict[str, Expr] = {}

    @property
    def read(self) -> Collection[str]:
        """The names that have been written out so far."""
        return self._done.keys()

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
