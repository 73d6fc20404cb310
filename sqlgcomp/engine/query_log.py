"""The file that `--log-sql` writes: each query of a run, with placeholders for the data's values.

A finished query does not say where its constants came from. So every constant and comment is
masked, unless the study or this package's own SQL has the very same one.
"""

import ast
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatch
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any

from sqlgcomp.engine.monitor import Monitor
from sqlgcomp.engine.steps import PACKAGE, SQL_FOLDER, Step
from sqlgcomp.errors import StudyError, writing_to
from sqlgcomp.language.tree import comment, literal

_TITLE = "-- The queries of a run of sqlgcomp"
_HEADING = f"""{_TITLE}, in the order in which they were started.
-- Each is in DuckDB's dialect. A warehouse is sent a translation of the text that is shown here.
-- $1, $2 and so on stand for values that are neither in the study nor in sqlgcomp's own SQL.
"""
_NUMBER = r"\d+(?:\.\d*)?(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(
    # The brackets of a negative number are part of it, so that its sign is masked too.
    rf"""(?P<comment>--.*)|(?P<text>(?:'[^']*')+)|(?P<number>\(-{_NUMBER}\)|{_NUMBER})"""
    # `name =` is one token, so that our own typtype = 'e' cannot vouch for a level 'e'.
    r"""|"[^"]*"|`[^`]*`|\w*\(|[\w$]+(?: =)?|[<>=]+|\S"""
)


@contextmanager
def logging_queries(monitor: Monitor, file: Path, run: str, settings: Any) -> Iterator[None]:
    """Write to `file` the queries that `monitor` is told of. `run` says whose they are.

    `settings` is all that the user wrote, the study and its paths, as nested dicts and lists.
    """
    leaves, numbers = list(_leaves(settings)), count(1)
    stated = {"0.0", "1.0", *(value for leaf in leaves for value in _stated_in(leaf))}

    heading = [_HEADING + comment(run) + "\n"]

    def write(text: str) -> None:
        with writing_to(file):
            # An earlier log lasts until there is something to put in its place.
            if heading and file.is_file():
                stream.truncate(0)
            print(*heading, text, sep="\n", file=stream, flush=True)
        heading.clear()

    def write_entry(query: Step, engine: str, purpose: str) -> None:
        inner = _nested_steps(query)
        purpose += f" | includes {', '.join(inner)}" if inner else ""
        title = f"[{next(numbers)}] {query.name} | {monitor.current_stage} | {engine} | {purpose}"
        # The semicolon has a line of its own, since a query may end in a comment.
        write(f"{comment(title)}\n" + (query.text and f"{masked(query.text, stated)}\n;\n"))

    with writing_to(file):
        _refuse_to_overwrite(file, paths := [leaf for leaf in leaves if isinstance(leaf, Path)])
        # The result's folder may not be there yet.
        if file.parent in paths:
            file.parent.mkdir(parents=True, exist_ok=True)
        stream = file.open("a", encoding="utf-8", errors="backslashreplace")
    try:
        monitor.on_query, monitor.on_note = write_entry, lambda note: write(comment(note))
        yield
    finally:
        # Closing tries again any write that failed, and that failure has been reported.
        with suppress(OSError):
            stream.close()


@cache
def _step_texts() -> dict[str, str]:
    """The text of each file in sql/, by its step's name."""
    return {
        file.relative_to(SQL_FOLDER).with_suffix("").as_posix(): file.read_text("utf-8")
        for file in sorted(SQL_FOLDER.rglob("*.sql"))
    }


def _nested_steps(query: Step) -> list[str]:
    """The comment that opens a step's file marks it inside another query."""
    openings = ((name, text.partition("\n")[0]) for name, text in _step_texts().items())
    return [name for name, line in openings if name != query.name and line in query.text]


def masked(query: str, stated: set[str]) -> str:
    """The query with a numbered placeholder for each value that is not `stated`, or our own."""
    placeholders: dict[str, str] = {}
    parts, end = [], 0
    for token, context in _constants(query):
        if context not in _own_constants() and _value(token) not in stated:
            name = placeholders.setdefault(token[0], f"${len(placeholders) + 1}")
            parts += [query[end : token.start()], f"-- {name}" if token["comment"] else name]
            end = token.end()
    return "".join([*parts, query[end:]]).rstrip()


def _constants(sql: str) -> Iterator[tuple[re.Match[str], tuple[str, ...]]]:
    """Each constant and comment, with its context: the enclosing call and the token before it.

    The context tells the 'g' of regexp_replace(x, y, z, 'g') from a level in x IN ('f', 'g').
    """
    calls, previous = ["("], ""
    for token in _TOKEN.finditer(sql):
        if token.lastgroup:
            yield token, (token[0],) if token["comment"] else (calls[-1], previous, token[0])
        elif token[0].endswith("("):
            calls.append(token[0])
        elif token[0] == ")" and calls[1:]:
            calls.pop()
        previous = token[0]


def _value(token: re.Match[str]) -> str:
    """One spelling for each constant. A number's sign is dropped, as a study's is an operator."""
    return str(float(token[0].strip("(-)"))) if token["number"] else token[0]


@cache
def _own_constants() -> set[tuple[str, ...]]:
    """The contexts of the constants in sql/, and in the Python source's SQL templates."""
    texts = list(_step_texts().values())
    for file in PACKAGE.rglob("*.py"):
        nodes = ast.walk(ast.parse(file.read_bytes()))
        constants = (str(node.value) for node in nodes if isinstance(node, ast.Constant))
        texts += [text for text in constants if "{0}" in text]
    return {context for text in texts for _, context in _constants(text)}


def _leaves(settings: Any) -> Iterator[Any]:
    if not isinstance(settings, dict | list | tuple):
        yield settings
        return
    for inner in settings.values() if isinstance(settings, dict) else settings:
        yield from _leaves(inner)


def _stated_in(setting: Any) -> list[str]:
    """The constants of one setting: a path, a number, or those inside an expression."""
    if isinstance(setting, Path):
        return [literal(str(setting.absolute())).to_sql()]
    return [_value(token) for token, _ in _constants(str(setting))]


def _refuse_to_overwrite(file: Path, paths: list[Path]) -> None:
    """Only an earlier log is replaced, which spares the study and its data under any name."""
    if any(fnmatch(str(file.resolve()), str(path.resolve())) for path in paths):
        raise StudyError(f"The run itself reads or writes {file}. Give --log-sql another file.")
    # A result's own files have these endings, and would replace the log.
    if file.name == "-" or file.suffix.lower() in (".csv", ".parquet", ".json", ".html"):
        raise StudyError(f"{file} is no name for a log. Give --log-sql one such as queries.sql.")
    if file.is_file():
        with file.open("rb") as earlier:
            if not _TITLE.encode().startswith(earlier.read(len(_TITLE))):
                raise StudyError(f"{file} is not a log of queries. Give --log-sql another file.")
