"""The manual's examples run. doc_examples.py says how to write one."""

import tomllib
from pathlib import Path

import pytest
from doc_examples import blocks_of, run_blocks

ROOT = Path(__file__).parent.parent
PAGES = {
    file.relative_to(ROOT).as_posix(): file.read_text(encoding="utf-8")
    for file in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def examples():
    """Each page without its slow blocks, and, if it has any, again with them."""
    for name, page in PAGES.items():
        blocks = list(blocks_of(page))
        quick = [block for block in blocks if "slow" not in block.marks]
        if quick:
            yield pytest.param(name, quick, id=name)
        if quick != blocks:
            yield pytest.param(name, blocks, id=f"{name}, whole", marks=pytest.mark.slow)


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.filterwarnings("ignore::sqlgcomp.SqlgcompWarning")
@pytest.mark.parametrize(("name", "blocks"), list(examples()))
def test_the_examples_run(name, blocks, empty_folder):
    run_blocks(blocks, name)


@pytest.mark.parametrize(
    ("page", "error"),
    [
        ("```toml\nkey =\n```", tomllib.TOMLDecodeError),
        ("```python\nx = 0\n```\n\n- Then:\n  ```python\n  1 / x\n  ```", ZeroDivisionError),
        ("```console\n$ sqlgcomp check \\\n    absent.toml\n```", AssertionError),
        ("```console\n$ sqlgcomp --help\nError: none comes\n```", AssertionError),
        ("<!-- exact -->\n```console\n$ sqlgcomp --help\nUsage: ... other\n```", AssertionError),
    ],
)
def test_a_wrong_example_fails(page, error, empty_folder):
    with pytest.raises(error):
        run_blocks(blocks_of(page), "page.md")
