"""DuckDB's conveniences as standard SQL, and subqueries cut down to the columns that are read."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from sqlglot import exp

FENCE = "fence"
_AGGREGATES = {"count", "sum", "min", "max", "list", "bool_or", "bool_and", "arg_min", "arg_max"}


@dataclass(frozen=True)
class Relation:
    name: str
    """The table's name in the engine."""
    columns: Sequence[str]


class Lowering:
    def __init__(self, lateral_lists: bool) -> None:
        self._lateral_lists, self._numbers = lateral_lists, itertools.count()

    def query(self, query: Any, tables: Mapping[str, Relation]) -> tuple[Any, list[str]]:
        """The query in standard SQL, and the names of its columns."""
        query, columns = self._lower(query, tables)
        _prune(query, columns)
        return query, columns

    def _name(self, stem: str) -> str:
        return f"{stem}__{next(self._numbers)}"

    def _lower(self, query: Any, tables: Mapping[str, Relation]) -> tuple[Any, list[str]]:
        while isinstance(query, exp.Subquery):
            query = query.this
        for named in query.ctes:
            if query.args["with_"].recursive:
                columns = [value.alias_or_name for value in named.this.this.expressions]
                tables = {**tables, named.alias: Relation(named.alias, columns)}
            inner, columns = self.query(named.this, tables)
            named.set("this", inner)
            named.set("materialized", None)
            tables = {**tables, named.alias: Relation(named.alias, columns)}
        if isinstance(query, exp.Union | exp.Except):
            (left, columns), (right, _) = (
                self.query(side, tables) for side in (query.this, query.expression)
            )
            query.set("this", left)
            query.set("expression", right)
            return query, columns
        return self._select(query, tables)

    def _select(self, select: Any, tables: Mapping[str, Relation]) -> tuple[Any, list[str]]:
        clauses = [*filter(None, [select.args.get("from_")]), *select.args.get("joins", [])]
        inputs = dict(self._source(clause, tables) for clause in clauses)
        for join in clauses[1:]:
            if join.method == "ASOF":
                self._as_of(join, inputs[join.this.alias])
        for node in list(_own_nodes(select)):
            if isinstance(node, exp.In) and (inner := node.args.get("query")):
                inner.set("this", self.query(inner, tables)[0])
        self._name_values(select, inputs)
        _inline_aliases(select, {name for names in inputs.values() for name in names})
        columns = [value.alias_or_name for value in select.expressions]
        _group_by_all(select)
        if self._lateral_lists:
            self._lists_after_from(select)
        if select.args.get("qualify"):
            select = self._without_qualify(select, columns)
        return select, columns

    def _source(self, clause: Any, tables: Mapping[str, Relation]) -> tuple[str, Sequence[str]]:
        """Rewrite the source of a FROM or JOIN. Returns its alias and its columns."""
        source = clause.this
        alias = source.alias or source.name or self._name("rows")
        if isinstance(source, exp.Subquery):
            inner, columns = self._lower(source, tables)
            clause.set("this", inner.subquery(alias, copy=False))
            return alias, columns
        if source.alias_column_names:
            return alias, source.alias_column_names
        relation = tables[source.name]
        clause.set("this", exp.table_(relation.name, alias=alias))
        return alias, relation.columns

    def _name_values(self, select: Any, inputs: Mapping[str, Sequence[str]]) -> None:
        """Write out each `*`, and give every value a name of its own."""
        shared = {
            x.name for join in select.args.get("joins", []) for x in join.args.get("using", [])
        }
        values: dict[str, Any] = {}
        for value in select.expressions:
            if not value.is_star:
                name = value.alias_or_name if isinstance(value, exp.Alias | exp.Column) else ""
                name = self._name("value") if not name or name in values else name
                plain = isinstance(value, exp.Column) and value.name == name
                values[name] = value if plain else _named(value.unalias(), name)
                continue
            star = value if isinstance(value, exp.Star) else value.this
            left_out = {x.name for x in star.args.get("except_") or ()}
            replaced = {x.alias: x for x in star.args.get("replace") or ()}
            for alias in inputs if star is value else [value.table]:
                for name in (x for x in inputs[alias] if x not in left_out and x not in values):
                    table = None if len(inputs) == 1 or name in shared else alias
                    values[name] = replaced.get(name) or exp.column(name, table)
        select.set("expressions", list(values.values()))

    def _as_of(self, join: Any, columns: Sequence[str]) -> None:
        """Rewrite `ASOF JOIN b ON b.key = a.key AND a.x >= b.x`: b's row holds until its next."""
        same, later = join.args["on"].this, join.args["on"].expression
        alias, until = join.this.alias, self._name("until")
        start = exp.column(later.expression.name)
        following = exp.Window(
            this=exp.Anonymous(this="lead", expressions=[start]),
            partition_by=[exp.column(same.this.name)],
            order=exp.Order(expressions=[start.copy()]),
        )
        values = exp.select(*map(exp.column, columns), _named(following, until))
        join.set("this", values.from_(join.this, copy=False).subquery(alias, copy=False))
        before = exp.LT(this=later.this.copy(), expression=exp.column(until))
        held = exp.Anonymous(this="coalesce", expressions=[before, exp.true()])
        join.set("on", exp.And(this=join.args["on"], expression=held))
        join.set("method", None)

    def _lists_after_from(self, select: Any) -> None:
        lists = [node for node in _own_nodes(select) if _function_name(node) == "unnest"]
        if not lists:
            return
        names = [self._name("item") for _ in lists]
        zipped = exp.Anonymous(this="zip", expressions=[node.expressions[0] for node in lists])
        for node, name in zip(lists, names, strict=True):
            node.replace(exp.column(name))
        alias = exp.TableAlias(
            this=exp.to_identifier(self._name("items")), columns=list(map(exp.to_identifier, names))
        )
        select.append("laterals", exp.Lateral(this=zipped, view=True, alias=alias))

    def _without_qualify(self, select: Any, columns: Sequence[str]) -> Any:
        kept = self._name("kept")
        select.append("expressions", _named(select.args["qualify"].pop().this, kept))
        rows = select.subquery(self._name("rows"), copy=False)
        return exp.select(*map(exp.column, columns)).where(exp.column(kept)).from_(rows, copy=False)


def _inline_aliases(select: Any, inputs: Collection[str]) -> None:
    """Write out each alias that a SELECT reads from itself, which only DuckDB allows."""
    aliases: dict[str, Any] = {}
    for part in filter(None, [*select.expressions, *map(select.args.get, ("where", "qualify"))]):
        for node in list(_own_nodes(part)) if aliases else ():
            if isinstance(node, exp.Column) and not node.table and node.name in aliases:
                inlined = exp.Paren(this=aliases[node.name].this.copy())
                node.replace(_named(inlined, node.name) if node is part else inlined)
        if isinstance(part, exp.Alias) and part.alias not in inputs:
            aliases[part.alias] = part


def _group_by_all(select: Any) -> None:
    if (group := select.args.get("group")) and group.args.get("all"):
        places = [i for i, value in enumerate(select.expressions, 1) if not _has_aggregate(value)]
        keys = exp.Group(expressions=list(map(exp.Literal.number, places)))
        select.set("group", keys if places else None)


def _prune(query: Any, needed: Collection[str]) -> None:
    """Drop the columns that nothing reads. A simulation would pass PostgreSQL's limit of 1,664."""
    if not isinstance(query, exp.Select):
        return
    if not any(map(query.args.get, ("group", "order", "distinct"))):
        kept = [
            value
            for value in query.expressions
            if value.alias_or_name in needed
            or any(_function_name(x) == "unnest" for x in _own_nodes(value))
        ]
        query.set("expressions", kept or query.expressions[:1])
    joins = query.args.get("joins", [])
    read = {node.name for node in _own_nodes(query) if isinstance(node, exp.Column)}
    read |= {name.name for join in joins for name in join.args.get("using", [])}
    for clause in filter(None, [query.args.get("from_"), *joins]):
        if isinstance(clause.this, exp.Subquery):
            inner = clause.this.this
            _prune(inner, read)
            _fence(inner)


def _fence(select: Any) -> None:
    """Mark a subquery so that the planner does not inline it. A window or group needs no mark."""
    computed = [value for value in select.expressions if isinstance(value, exp.Alias)]
    windowed = any(value.find(exp.Window) or _has_aggregate(value) for value in computed)
    if computed and not windowed and not select.args.get("group"):
        computed[0].meta[FENCE] = True


def _own_nodes(root: Any) -> Iterator[Any]:
    """The nodes under `root`, without those inside its subqueries."""
    return root.walk(prune=lambda node: node is not root and isinstance(node, exp.Query))


def _function_name(node: Any) -> str | None:
    return node.name.lower() if isinstance(node, exp.Anonymous) else None


def _has_aggregate(value: Any) -> bool:
    return any(_function_name(node) in _AGGREGATES for node in _own_nodes(value))


def _named(value: Any, name: str) -> Any:
    return exp.Alias(this=value, alias=exp.to_identifier(name))
