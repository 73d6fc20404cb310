"""Where a design's columns are, if some of them are held as codes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple


class Block(NamedTuple):
    """A coded term: the places of its code and multiplier among the values, and its columns."""

    code: int
    multiplier: int | None
    columns: range


@dataclass(frozen=True)
class Layout:
    """How a batch's values make a design. The first are the `dense` columns themselves."""

    width: int
    dense: tuple[int, ...]
    blocks: tuple[Block, ...]

    @cached_property
    def with_intercept(self) -> "Layout":
        """With a dense value and column before all the others."""
        blocks = (
            Block(code + 1, times and times + 1, range(x.start + 1, x.stop + 1, x.step))
            for code, times, x in self.blocks
        )
        return Layout(self.width + 1, (0, *(x + 1 for x in self.dense)), tuple(blocks))

    def without(self, block: Block) -> "Layout":
        """The same values, less one block that has consecutive columns."""

        def moved(place: int) -> int:
            return place - len(block.columns) * (place > block.columns.start)

        blocks = (
            Block(code, times, range(moved(x.start), moved(x.start) + len(x) * x.step, x.step))
            for code, times, x in self.blocks
            if x != block.columns
        )
        return Layout(self.width - len(block.columns), (*map(moved, self.dense),), (*blocks,))
