"""Parse a user's expression, through sqlglot, into a tree whose names are still unbound."""

import re
from functools import lru_cache, partial, reduce
from itertools import accumulate, takewhile
from typing import Any, ClassVar, NamedTuple

from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.errors import SqlglotError
from sqlglot.parsers.duckdb import DuckDBParser
from sqlglot.tokenizer_core import Token, TokenType

from sqlgcomp.errors import StudyError
from sqlgcomp.language import history, size_limits
from sqlgcomp.language.tree import Expr, Kind, literal


class _Tokenizer(DuckDB.Tokenizer):
    IDENTIFIERS: ClassVar[Any] = ['"', "`"]
    COMMANDS: ClassVar[Any] = set()


class LiteralParser(DuckDBParser):
    """A parser that leaves function calls as they are written, for functions.py to interpret."""

    FUNCTIONS: ClassVar[Any] = {}
    FUNCTION_PARSERS: ClassVar[Any] = {
        name: DuckDBParser.FUNCTION_PARSERS[name] for name in ("CAST", "TRY_CAST", "EXTRACT")
    }
    NO_PAREN_FUNCTION_PARSERS: ClassVar[Any] = {
        "CASE": DuckDBParser.NO_PAREN_FUNCTION_PARSERS["CASE"]
    }
    # sqlglot ranks % with + and -. DuckDB, R and Python rank it with * and /.
    TERM: ClassVar[Any] = {k: v for k, v in DuckDBParser.TERM.items() if k is not TokenType.MOD}
    FACTOR: ClassVar[Any] = {**DuckDBParser.FACTOR, TokenType.MOD: exp.Mod}


_DIALECT = DuckDB()
_WORD = re.compile(r"[^\W\d]\w*")
_NO_TEXT = re.compile(r"[\0\ud800-\udfff]")
_QUOTED = (TokenType.STRING, TokenType.IDENTIFIER)
_BRACKETS = {TokenType.L_PAREN: 1, TokenType.CASE: 1, TokenType.R_PAREN: -1, TokenType.END: -1}
_ALWAYS_SYNTAX = {"and", "or", "not", "in", "is", "null", "true", "false", "between", "as"}
_ALWAYS_SYNTAX |= {"like", "ilike"}
_OPERATORS = {
    exp.Add: "+",
    exp.Sub: "-",
    exp.Mul: "*",
    exp.Div: "/",
    exp.IntDiv: "//",
    exp.Mod: "%",
    exp.Pow: "pow",
    exp.DPipe: "||",
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
    exp.NullSafeEQ: "is not distinct from",
    exp.NullSafeNEQ: "is distinct from",
    exp.Is: "is",
    exp.And: "and",
    exp.Or: "or",
    exp.Like: "like",
    exp.ILike: "ilike",
}
_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE)
_DISTINCTIONS = (exp.NullSafeEQ, exp.NullSafeNEQ)
_ASSOCIATIVE, _LONG_CHAIN = (exp.Add, exp.And, exp.Or), 16


class Lexeme(NamedTuple):
    """A token's text as written, and where it lies."""

    text: str
    start: int
    end: int


def lexemes(text: str) -> list[Lexeme]:
    return [Lexeme(text[t.start : t.end + 1], t.start, t.end + 1) for t in _tokens(text)]


def operands_of(text: str) -> list[str]:
    """The names in an expression, and its outermost history functions, each as it is written."""
    found, parts, at = [], lexemes(text), 0
    while at < len(parts):
        first, at = parts[at], at + 1
        if at < len(parts) and parts[at].text == "(":
            if first.text.lower() not in history.NAMES:
                continue
            depths = accumulate({"(": 1, ")": -1}.get(part.text, 0) for part in parts[at:])
            at += len(list(takewhile(bool, depths))) + 1
        while at + 1 < len(parts) and parts[at].text == ".":
            at += 2
        if first.text[0] in '`"' or first.text.isidentifier():
            found.append(text[first.start : parts[at - 1].end])
    return found


@lru_cache(maxsize=4096)
def parse(text: str) -> Expr:
    """One scalar expression in DuckDB's dialect."""
    tokens = _tokens(text)
    _refuse_subqueries(text, tokens)
    _keywords_to_names(tokens)
    size_limits.check_brackets(_BRACKETS.get(token.token_type, 0) for token in tokens)
    try:
        statements = LiteralParser(dialect=_DIALECT).parse(tokens, text)
        if len(statements) != 1 or statements[0] is None:
            raise StudyError(f"`{text}` must be one expression.")
        return _convert(statements[0])
    except (SqlglotError, ValueError):
        raise StudyError(
            f"cannot read `{text}` as an expression. Check its brackets and operators, and put a "
            "name with spaces or signs in backticks."
        ) from None
    except RecursionError:
        raise size_limits.too_deep() from None


def _tokens(text: str) -> list[Token]:
    if _NO_TEXT.search(text):
        raise StudyError(f"{text!a} holds a character that is not text. Type it again.")
    try:
        return _Tokenizer(dialect=_DIALECT).tokenize(text)
    except SqlglotError:
        raise StudyError(f"cannot read `{text}`: a quote or a comment is not closed.") from None


def _refuse_subqueries(text: str, tokens: list[Token]) -> None:
    types = [token.token_type for token in tokens]
    operands = (*_QUOTED, TokenType.VAR, TokenType.NUMBER, TokenType.L_PAREN)
    for before, kind, after in zip([None, *types], types, types[1:], strict=False):
        opens = before in (None, TokenType.L_PAREN) and kind in (TokenType.SELECT, TokenType.FROM)
        if opens and (after in operands or (kind is TokenType.SELECT and TokenType.FROM in types)):
            raise StudyError(
                f"a subquery is not allowed: `{text}`. An expression reads only the person's own "
                "columns; compute anything else in the data."
            )


def _keywords_to_names(tokens: list[Token]) -> None:
    """A bare word is a column, even a keyword such as `all`, unless the grammar needs it here."""
    words = ["" if token.token_type in _QUOTED else token.text.lower() for token in tokens]
    syntax = set(_ALWAYS_SYNTAX)
    if "case" in words and "when" in words:
        syntax |= {"case", "when", "then", "else", "end"}
    if "extract" in words or ("distinct" in words and "from" in words):
        syntax |= {"distinct", "from"}
    for index, (token, word) in enumerate(zip(tokens, words, strict=True)):
        after = tokens[index + 1].token_type if index + 1 < len(tokens) else None
        names_a_type = index > 0 and words[index - 1] in ("as", "::")
        opens_a_constant = after in (TokenType.STRING, TokenType.NUMBER)
        if _WORD.fullmatch(word) and not (word in syntax or names_a_type or opens_a_constant):
            token.token_type = TokenType.VAR


def unbound(name: str, *args: Expr) -> Expr:
    return Expr("call", args, name, Kind.UNKNOWN)


def _convert(node: Any) -> Expr:
    _refuse_ambiguity(node)
    if type(node) in _OPERATORS:
        tree = _joined(_OPERATORS[type(node)], list(map(_convert, _operands(node))))
        return unbound("not", tree) if node.args.get("negate") else tree
    match node:
        case exp.Paren():
            return _convert(node.this)
        case exp.Column() if all(isinstance(part, exp.Identifier) for part in node.parts):
            return Expr("name", (), ".".join(part.name for part in node.parts), Kind.UNKNOWN)
        case exp.Literal():
            return literal(node.this if node.is_string else _number(node.this))
        case exp.Boolean() | exp.Null():
            return literal(node.this)
        case exp.Neg():
            inner = _convert(node.this)
            constant = inner.op == "literal" and inner.kind is Kind.NUMBER
            return literal(-inner.value) if constant else unbound("negative", inner)
        case exp.Not():
            return unbound("not", _convert(node.this))
        case exp.Anonymous():
            return unbound(node.name.lower(), *map(_convert, node.expressions))
        case exp.Array():
            return Expr("list", tuple(map(_convert, node.expressions)), None, Kind.UNKNOWN)
    return _convert_clause(node)


def _refuse_ambiguity(node: Any) -> None:
    if isinstance(node, exp.Pow) and isinstance(node.this, exp.Neg):
        raise StudyError("-x^2 is (-x)^2 in SQL and -(x^2) in R. Add the brackets.")
    if isinstance(node, exp.Pow) and isinstance(node.this, exp.Pow):
        raise StudyError("x^y^z is (x^y)^z in SQL and x^(y^z) in R. Add the brackets.")
    # sqlglot ranks these tests among themselves otherwise than DuckDB does.
    ranked = (exp.Predicate, exp.Not) if isinstance(node, _COMPARISONS) else _DISTINCTIONS
    if isinstance(node, exp.Predicate) and any(
        isinstance(side, ranked) for side in (node.this, node.expression)
    ):
        raise StudyError(
            f"`{node.sql(dialect=_DIALECT)}` chains two tests. Join them with AND, as in "
            "18 <= age AND age < 65, or add the brackets."
        )


def _operands(node: Any) -> list[Any]:
    """The operands of a whole chain such as a + b + c, so that `_joined` can keep it shallow."""
    operands, chain = [], type(node) if isinstance(node, _ASSOCIATIVE) else None
    while type(node.this) is chain:
        operands.append(node.expression)
        node = node.this
    return [node.this, node.expression, *reversed(operands)]


def _joined(operator: str, operands: list[Expr]) -> Expr:
    if len(operands) <= _LONG_CHAIN:
        return reduce(partial(unbound, operator), operands)
    half = len(operands) // 2
    return unbound(operator, _joined(operator, operands[:half]), _joined(operator, operands[half:]))


def _convert_clause(node: Any) -> Expr:
    """Convert syntax that SQL spells with keywords, such as IN and CASE."""
    match node:
        case exp.In() if node.expressions:
            return unbound("in", _convert(node.this), *map(_convert, node.expressions))
        case exp.Between() if not node.args.get("symmetric"):
            return unbound("between", *(_convert(node.args[x]) for x in ("this", "low", "high")))
        case exp.Case():
            parts = [_convert(x.args[key]) for x in node.args["ifs"] for key in ("this", "true")]
            parts.append(_convert(node.args.get("default") or exp.Null()))
            if node.this:
                return unbound("case of", _convert(node.this), *parts)
            return unbound("case", *parts)
        case exp.Cast():
            name = "try_cast" if isinstance(node, exp.TryCast) else "cast"
            return unbound(name, _convert(node.this), literal(node.to.this.name))
        case exp.Extract():
            return unbound("date_part", literal(node.name), _convert(node.expression))
        case exp.Interval() if isinstance(node.this, exp.Literal):
            return unbound("interval", literal(f"{node.name} {node.text('unit')}"))
    raise StudyError(f"`{node.sql(dialect=_DIALECT)}` is not allowed in an expression.")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise StudyError(f"`{text}` is not a number.") from None
