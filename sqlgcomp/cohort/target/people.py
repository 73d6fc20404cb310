"""The people of a target population."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlgcomp.cohort.table import Table
from sqlgcomp.language.tree import Expr


@dataclass(frozen=True)
class Target:
    """The first rows that meet `where`, of the cohort or of a table of their own."""

    where: Expr
    weight: Expr
    size: int
    table: Table | None = None
    """The rows of `target.source`. Its columns are the cohort's, so the same trees read both."""
    lacking: Mapping[Expr, str] = field(default_factory=dict)
    """The cohort's columns that `table` holds as blanks, each with the error for needing it."""
    has_natural_course: bool = True
    """False if a treatment is among those."""

    @property
    def own_units(self) -> int:
        """How many people are resampled apart from the cohort."""
        return self.size if self.table else 0
