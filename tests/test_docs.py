"""The manual's examples run, and it leaves nothing out. doc_examples.py has the conventions."""

import calendar
import re
import tomllib
from pathlib import Path

import pandas as pd
import pytest
from doc_examples import blocks_of, run_blocks
from small_studies import MULTISTATE, cohort, pick, run

import sqlgcomp
from sqlgcomp import cli
from sqlgcomp.language import functions, history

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


def undocumented(names, *pages):
    """Those that no page has as code. A word in prose or in an example does not count."""
    prose = re.sub(r"(?s)```.*?```", "", "\n".join(PAGES[name] for name in pages or PAGES))
    code = " ".join(re.findall(r"`([^`]+)`", prose))
    return set(names) - set(re.findall(r"[\w-]+", code + code.lower()))


def keys_and_choices(schema):
    if isinstance(schema, dict):
        yield from (*schema.get("properties", ()), *schema.get("enum", ()))
        schema = list(schema.values())
    for part in schema if isinstance(schema, list) else ():
        yield from keys_and_choices(part)


def test_every_key_of_a_study_and_its_choices_are_documented():
    schema = sqlgcomp.Study.model_json_schema()
    names = set(filter(str.isidentifier, keys_and_choices(schema)))
    assert {"grace_type", "zero_inflated"} <= names
    assert undocumented({*names, "no_such_key"}) == {"no_such_key"}


def test_every_function_is_documented():
    names = filter(str.isidentifier, (*functions._SIGNATURES, *functions._SPECIAL, *history.NAMES))
    # `negative` is how a minus sign is held.
    assert undocumented(names, "docs/study-file.md") == {"negative"}


def test_every_command_option_and_public_name_is_documented():
    commands = cli.sqlgcomp.commands
    options = [name for x in commands.values() for option in x.params for name in option.opts]
    flags = [name for name in options if name.startswith("--")]
    assert not undocumented([*commands, *flags, *sqlgcomp.__all__])


def test_every_part_of_a_result_is_documented():
    result = run(
        cohort(600, "multistate"),
        outcome=MULTISTATE,
        estimator={"by": "V", "time_in_state": True, "hazard_ratio": True, "horizon": 1},
        inference={"method": "bootstrap", "replicates": 2, "bands": True},
    )
    names = [*result.tables, *(column for table in result.tables.values() for column in table)]
    names += [*result.run, *result.run["cohort"], *result.contrasts["measure"]]
    page = PAGES["docs/results.md"]
    assert undocumented(names, "docs/results.md") <= set(re.findall(r"(?m)^## (\w+)$", page))


def test_the_table_of_history_functions_is_right():
    rows = re.findall(r"(?m)^\| `(.+?)`.*\| (\d), (\d), (\d) \|$", PAGES["docs/study-file.md"])
    assert {text.partition("(")[0] for text, *_ in rows} == set(history.NAMES)
    result = run(
        pd.DataFrame({"id": 1, "t": [0, 1, 2], "x": [2, 0, 4], "Y": 0}),
        variables={f"v{index}": {"observed": row[0]} for index, row in enumerate(rows)},
        outcome={"model": "1"},
        interventions={},
    )
    for index, (text, *values) in enumerate(rows):
        found = pick(result.trajectories, "mean", variable=f"v{index}")
        assert list(found) == list(map(float, values)), text


def anchors(page):
    """The names that GitHub gives to a page's headings."""
    headings = re.findall(r"(?m)^#+ (.+)$", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_page_and_its_heading():
    links = [
        ((ROOT / name).parent / target if target else ROOT / name, anchor)
        for name, page in PAGES.items()
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page)
    ]
    assert len(links) > len(PAGES)
    assert [file for file, _ in links if not file.exists()] == []
    assert [(file.name, name) for file, name in links if name and name not in anchors(file)] == []


def citations(text):
    """Each "Author year", "Author and Author year" or "Author et al.", as (authors, year or "")."""
    prose = re.sub(r"\s+((#|--)\s+)?", " ", text)
    name, year = r"\b[A-Z]'?[A-Z]?[a-zà-ÿ]+", r",? \(?((?:19|20)\d\d)\b"
    found = re.findall(rf"({name} et al\.)(?:{year})?", prose)
    found += re.findall(rf"({name}(?: and {name})?){year}", prose)
    months = {*calendar.month_name, *calendar.month_abbr}
    return {(authors, year) for authors, year in found if authors not in months}


def test_citations_are_told_from_dates():
    text = "Keil et\n# al. (2014), D'Alessio et al., Bang and Robins 2005, 31 January 2020"
    expected = {("Keil et al.", "2014"), ("D'Alessio et al.", ""), ("Bang and Robins", "2005")}
    assert citations(text) == expected


def test_every_cited_work_is_in_the_references():
    texts = PAGES | {
        file.relative_to(ROOT).as_posix(): file.read_text(encoding="utf-8")
        for folder in ("sqlgcomp", "sql", "benchmarks")
        for file in (ROOT / folder).rglob("*")
        if file.suffix in (".py", ".sql", ".toml", ".html")
    }
    labels = re.findall(r"(?m)^- \*\*(.+?)\*\*", texts.pop("docs/references.md"))
    listed = citations(" ".join(labels))
    assert len(listed) == len(labels)
    listed |= {(authors, "") for authors, _ in listed}
    unlisted = {name: works for name, text in texts.items() if (works := citations(text) - listed)}
    assert unlisted == {}
