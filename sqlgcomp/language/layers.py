"""Named intermediate values in a query, as nested SELECTs."""

from sqlgcomp.language.tree import Expr, Sql, column


class Layers:
    """SQL has no `let`, so each value goes in the first SELECT that can see all its inputs."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._columns: dict[Expr, Expr] = {}
        self._depths: dict[Expr, int] = {}

    @property
    def names(self) -> list[str]:
        return [named.value for named in self._columns.values()]

    def let(self, tree: Expr) -> Expr:
        """A column that holds `tree`, computed once however often it is asked for."""
        if tree.op in ("column", "literal"):
            return tree
        if tree not in self._columns:
            named = column(f"{self._prefix}{len(self._columns)}", tree.kind)
            inputs = (self._depths.get(source, 0) for source in tree.columns)
            self._depths[named] = 1 + max(inputs, default=0)
            self._columns[tree] = named
        return self._columns[tree]

    def over(self, relation: Sql) -> Sql:
        """`relation`, a table's name or a query in brackets, with all the named values added."""
        layers: dict[int, list[str]] = {}
        for tree, named in self._columns.items():
            layers.setdefault(self._depths[named], []).append(f"{tree.to_sql()} AS {named.value}")
        for depth in sorted(layers):
            relation = Sql("(SELECT *,\n  " + ",\n  ".join(layers[depth]) + f"\nFROM {relation})")
        return relation
