"""Named intermediate values in a query, as nested SELECTs."""

from sqlgcomp.language.tree import Expr, Sql, column, comment


class Layers:
    """SQL has no `let`, so each value goes in the first SELECT that can see all its inputs."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._columns: dict[Expr, Expr] = {}
        self._notes: dict[Expr, str] = {}

    @property
    def names(self) -> list[str]:
        return [named.value for named in self._columns.values()]

    def let(self, tree: Expr, note: str = "") -> Expr:
        """A column that holds `tree`, computed once however often it is asked for."""
        if tree.op in ("column", "literal"):
            return tree
        if tree not in self._columns:
            self._columns[tree] = column(f"{self._prefix}{len(self._columns)}", tree.kind)
        if note:
            self._notes.setdefault(tree, note)
        return self._columns[tree]

    def over(self, relation: Sql) -> Sql:
        """`relation`, a table's name or a query in brackets, with all the named values added."""
        depths: dict[Expr, int] = {}
        layers: dict[int, list[str]] = {}
        for tree, named in self._columns.items():
            depths[named] = 1 + max((depths.get(source, 0) for source in tree.columns), default=0)
            layers.setdefault(depths[named], []).append(f"{tree.to_sql()} AS {named.value}")
        for values in layers.values():
            relation = Sql("(SELECT *,\n  " + ",\n  ".join(values) + f"\nFROM {relation})")
        return relation

    def as_ctes(self, relation: Sql) -> Sql:
        """Like `over`, but for people to read: a WITH clause in order of use, with comments."""
        layers: list[list[str]] = []
        newest: set[Expr] = set()
        for tree, named in self._columns.items():
            if not layers or tree in self._notes or newest.intersection(tree.columns):
                layers.append([])
                newest.clear()
            note = f"{comment(self._notes[tree])}\n  " if tree in self._notes else ""
            layers[-1].append(f"{note}{tree.to_sql()} AS {named.value}")
            newest.add(named)
        names = [f"{self._prefix}layer_{index}" for index in range(len(layers) + 1)]
        parts = [f"{names[0]} AS (FROM {relation})"]
        for before, name, values in zip(names, names[1:], layers, strict=False):
            parts.append(f"{name} AS (FROM {before} SELECT *,\n  " + ",\n  ".join(values) + ")")
        return Sql("(WITH\n" + ",\n".join(parts) + f"\nFROM {names[-1]})") if layers else relation
