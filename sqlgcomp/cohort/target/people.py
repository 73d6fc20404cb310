"""The people of a target population."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from sqlgcomp.cohort.table import Table
from sqlgcomp.cohort.target.first_row import without_history
from sqlgcomp.errors import DataError, StudyError
from sqlgcomp.language import history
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


@dataclass
class TargetRows:
    """Every row of the source, before `where`."""

    table: Table
    id_name: str | None
    lacking: dict[Expr, str]
    """The cohort's columns that the source cannot give, each with the error for needing it."""
    misread: set[Expr]
    """Those among them that it has, but in another type."""

    def require(self, tree: Expr) -> None:
        """Refuse an expression that a row of the source cannot give."""
        if any(history.is_history(x) and x.op != "baseline" for x in tree.walk()):
            raise StudyError("a target has one row a person, so it has no history to read.")
        for each in (x for x in without_history(tree).columns if x in self.lacking):
            raise DataError(self.lacking[each])
