"""Rows that outlast their fit, since another fit or the sandwich will want them too."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from sqlgcomp.fitting.merging import merged
from sqlgcomp.fitting.rows import Rows
from sqlgcomp.language.tree import Expr


class Need(NamedTuple):
    source: Hashable
    """Equal for fits that have the same design on the same rows."""
    values: Sequence[Expr]


@dataclass(eq=False)
class Reading:
    """A design's rows, with some values."""

    source: Hashable
    values: frozenset[Expr]
    rows: Rows

    def serves(self, need: Need) -> bool:
        return need.source == self.source and self.values.issuperset(need.values)

    @cached_property
    def merged(self) -> Rows:
        return merged(self.rows)

    @property
    def _parts(self) -> set[Rows]:
        return {self.rows, vars(self).get("merged", self.rows)}

    @property
    def size(self) -> float:
        return sum(part.size for part in self._parts)

    def release(self) -> None:
        for part in self._parts:
            part.release()

    def close(self) -> None:
        for part in self._parts:
            part.close()


@dataclass
class HeldRows:
    room: int
    """The bytes that may wait. Rows that are the very next need are held whatever their size."""
    is_read_twice: bool
    """Whether the sandwich will go back through the fits."""
    expected: list[Need] = field(default_factory=list)
    """The fits to come, in order, as far as they are known. One read serves all of a source's."""
    _repeats: list[Need] = field(default_factory=list)
    _held: list[Reading] = field(default_factory=list)

    @contextmanager
    def lend(
        self, need: Need, read: Callable[[Sequence[Expr]], Rows], is_repeat: bool
    ) -> Iterator[Reading]:
        queue = self._repeats if is_repeat else self.expected
        del queue[: next((i for i, x in enumerate(queue, 1) if x.source == need.source), 0)]
        if reading := next((x for x in self._held if x.serves(need)), None):
            self._held.remove(reading)
        else:
            values = [tree for x in (need, *queue) if x.source == need.source for tree in x.values]
            reading = Reading(need.source, frozenset(values), read(values))
        if will_repeat := self.is_read_twice and not is_repeat:
            self._repeats.insert(0, need)
        is_kept = False
        try:
            yield reading
            reading.release()
            is_next = any(map(reading.serves, queue[:1]))
            has_room = reading.size + sum(x.size for x in self._held) <= self.room
            is_kept = is_next or (has_room and (will_repeat or any(map(reading.serves, queue))))
        finally:
            if is_kept:
                self._held.append(reading)
            else:
                reading.close()

    def close(self) -> None:
        while self._held:
            self._held.pop().close()
