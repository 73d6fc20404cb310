"""The queries in sql/, and filling their placeholders."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from string import Template
from typing import TypeAlias

from sqlgcomp.language.tree import TRUE, Expr, Sql, literal

Fragment: TypeAlias = "Expr | Sql | Step | int | float | Sequence[Fragment] | Mapping[str, Expr]"

ALL = Sql("*")
PACKAGE = Path(__file__).parent.parent
# A wheel carries the queries inside the package; in a checkout they lie beside it.
SQL_FOLDER = PACKAGE / "sql" if (PACKAGE / "sql").is_dir() else PACKAGE.parent / "sql"


@dataclass(frozen=True)
class Step:
    name: str
    text: Sql

    @property
    def relation(self) -> Sql:
        """The query, in a form that can follow FROM."""
        return Sql(f"(\n{self.text})")


def step(name: str, /, **placeholders: Fragment) -> Step:
    """The query in sql/NAME.sql. A mapping fills a placeholder with `tree AS name, ...`."""
    filled = {key: _render(fragment) for key, fragment in placeholders.items()}
    return Step(name, Sql(_template(name).substitute(filled)))


def select(relation: Sql, values: Fragment = ALL, where: Expr = TRUE) -> Step:
    """Some values of some rows: the commonest step."""
    return step("engine/select", values=values, relation=relation, condition=where)


@cache
def _template(name: str) -> Template:
    return Template((SQL_FOLDER / f"{name}.sql").read_text(encoding="utf-8"))


def _render(fragment: Fragment) -> str:
    if isinstance(fragment, Expr):
        return fragment.to_sql()
    if isinstance(fragment, Step):
        return fragment.relation
    if isinstance(fragment, Sql):
        return fragment
    if isinstance(fragment, str):
        raise TypeError("raw text may not enter a query")
    if isinstance(fragment, Mapping):
        return ",\n  ".join(f"{tree.to_sql()} AS {name}" for name, tree in fragment.items())
    if isinstance(fragment, Sequence):
        return ",\n  ".join(map(_render, fragment))
    return literal(fragment).to_sql() if isinstance(fragment, bool | float) else f"({fragment:d})"
