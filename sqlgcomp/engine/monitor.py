"""A run's warnings, timings and progress, and the hooks by which a command follows it."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager

from tqdm import tqdm

from sqlgcomp.engine.steps import Step
from sqlgcomp.errors import DataError, Problems, located

_BAR = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}, {remaining} left"
Advance = Callable[[float], object]
"""Counts work done, for a progress bar."""


class Monitor:
    def __init__(self, on_warning: Callable[[str], None], show_progress: bool) -> None:
        self.warnings: list[str] = []
        self.timings: dict[str, float] = {}
        self.problems: Problems | None = None
        """Set by `check`, to collect faults in the data and carry on."""
        self.on_stage: Callable[[str], None] = lambda name: None
        self.on_query: Callable[[Step, str, str], None] = lambda query, engine, purpose: None
        """Called with the query, the engine's name and what the query is for, before it runs."""
        self.on_note: Callable[[str], None] = lambda note: None
        """Called with a sentence for whoever reads the queries that follow."""
        self.current_stage = "Starting"
        self.on_warning = on_warning
        self._show_progress = show_progress
        self._said: set[str] = set()
        self._opening = ""

    def warn(self, *messages: str) -> None:
        for message in (x for x in messages if x not in self._said):
            self._said.add(message)
            self.warnings.append(self._opening + message)
            self.on_warning(self._opening + message)

    @contextmanager
    def opening_with(self, words: str) -> Iterator[None]:
        """Put `words` before each new warning of the block."""
        outer, self._opening = self._opening, self._opening + words
        try:
            yield
        finally:
            self._opening = outer

    def has_said(self, message: str) -> bool:
        return message in self._said

    @contextmanager
    def apart(self, said: Iterable[str] = ()) -> Iterator[list[str]]:
        """The block's warnings go to a list of their own, but for those already `said`."""
        outer = self.warnings, self._said, self.on_warning, self._opening
        self.warnings, self._said, self._opening = [], set(said), ""
        self.on_warning = lambda message: None
        try:
            yield self.warnings
        finally:
            self.warnings, self._said, self.on_warning, self._opening = outer

    @contextmanager
    def in_parts(
        self, gist: Callable[[str], str] = str
    ) -> Iterator[Callable[[str], AbstractContextManager[None]]]:
        """Lend a context for each part of a run, whose errors and warnings then name the part.

        Warnings wait for the last part. One whose `gist` all the parts give names none of them.
        """
        parts: dict[str, list[str]] = {}

        @contextmanager
        def within(place: str) -> Iterator[None]:
            with located(place), self.apart(self._said) as parts[place]:
                yield

        try:
            yield within
        finally:
            self.warn(*_gathered(parts, gist))

    def refuse(self, faults: Iterable[str]) -> None:
        """Raise a DataError for any faults, unless `check` is collecting them."""
        problems = self.problems or Problems()
        problems.found += map(DataError, faults)
        if problems is not self.problems:
            problems.refuse()

    @contextmanager
    def stage(self, name: str, work: float = 1) -> Iterator[Advance]:
        """Time a stage, and show its progress if it lasts."""
        self.on_stage(name)
        self.current_stage = name
        started = time.perf_counter()
        # A log file gets a line now and then; a terminal gets a bar that clears itself.
        live = sys.stderr is not None and sys.stderr.isatty()
        with tqdm(
            desc=name,
            total=work,
            disable=not self._show_progress,
            delay=1 if live else 5,
            mininterval=0.2 if live else 15,
            miniters=0,
            leave=not live,
            bar_format=_BAR,
        ) as bar:
            yield bar.update
        self.current_stage = f"After {name.lower()}"
        self.timings[name] = self.timings.get(name, 0) + time.perf_counter() - started


def _gathered(parts: dict[str, list[str]], gist: Callable[[str], str]) -> Iterator[str]:
    """Each warning, as the first part to give it worded it."""
    alike: dict[str, dict[str, list[str]]] = {}
    for place, warnings in parts.items():
        for warning in warnings:
            alike.setdefault(gist(warning), {}).setdefault(place, []).append(warning)
    for by_place in alike.values():
        places = list(by_place)
        named = places if len(places) <= 3 else [places[0], f"{len(places) - 1} others"]
        opening = f"In {' and in '.join(named)}: " if len(places) < len(parts) else ""
        yield from (opening + warning for warning in by_place[places[0]])
