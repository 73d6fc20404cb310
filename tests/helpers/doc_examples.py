"""Find and run the examples of a Markdown page, in order, in the current folder.

- A block opened as ```toml title="NAME" (or any other language) is written to the file NAME.
- Any other `toml` block must parse.
- `python` blocks share one namespace.
- In a `console` block, each command that starts with `$ sqlgcomp` runs, and may end in `> FILE`.
  It must succeed, unless the output shown under it has a line that starts with `Error:`.
- Other blocks, such as `sh` and `text`, are not run.

Two comments may stand on the lines before a block. `<!-- slow -->` leaves it to `pytest -m slow`.
`<!-- exact -->` says that what a `console` block shows is what is printed, warnings first, with
`...` for any text.
"""

import re
import shlex
import tomllib
from dataclasses import dataclass
from pathlib import Path

from click.testing import CliRunner

from sqlgcomp import SqlgcompError, cli

_BLOCK = re.compile(
    r"^(?P<marks>(?:<!-- \w+ -->\n+)*)(?P<indent> *)```(?P<language>\w*)(?P<rest>.*)\n"
    r"(?P<text>(?:.*\n)*?) *```$",
    re.MULTILINE,
)


@dataclass(frozen=True)
class Block:
    line: int
    language: str
    title: str | None
    marks: list[str]
    text: str


def blocks_of(page):
    for found in _BLOCK.finditer(page):
        title = re.search(r'title="(.+?)"', found["rest"])
        yield Block(
            page.count("\n", 0, found.start("text")),
            found["language"],
            title and title[1],
            re.findall(r"\w+", found["marks"]),
            re.sub(f"(?m)^{found['indent']}", "", found["text"]),
        )


def run_blocks(blocks, name):
    namespace = {"__name__": "example"}
    for block in blocks:
        try:
            _run_block(block, name, namespace)
        except Exception as error:
            error.add_note(f"In the block at line {block.line} of {name}.")
            raise


def _run_block(block, name, namespace):
    if block.language == "toml":
        tomllib.loads(block.text)
    if block.title:
        Path(block.title).parent.mkdir(parents=True, exist_ok=True)
        Path(block.title).write_text(block.text, encoding="utf-8")
    elif block.language == "python":
        exec(compile("\n" * block.line + block.text, name, "exec"), namespace)
    elif block.language == "console":
        for entry in re.split(r"(?m)^\$ ", block.text.replace("\\\n", " "))[1:]:
            command, _, shown = entry.partition("\n")
            if command.split()[0] == "sqlgcomp":
                _run_command(command, shown, "exact" in block.marks)


def _run_command(command, shown, exact):
    arguments, file = shlex.split(command, comments=True)[1:], None
    if arguments[-2:-1] == [">"]:
        *arguments, _, file = arguments
    ran = CliRunner().invoke(cli.sqlgcomp, arguments)
    printed, refused = ran.stderr + ran.stdout, isinstance(ran.exception, SqlgcompError)
    if refused:
        printed += f"Error: {ran.exception}"
    elif ran.exception and not isinstance(ran.exception, SystemExit):
        raise ran.exception
    report = f"$ {command}\n{printed}"
    assert (ran.exit_code != 0) == bool(re.search(r"(?m)^Error:", shown)), report
    if exact:
        pattern = ".*".join(re.escape(" ".join(part.split())) for part in shown.split("..."))
        assert re.fullmatch(pattern, " ".join(printed.split())), report
    if file:
        Path(file).write_text(ran.stdout, encoding="utf-8")
