"""Imports go one way through the layers, and some libraries stay in one of them."""

import ast
import graphlib
import re
from functools import cache
from pathlib import Path

import pytest

import sqlgcomp

ROOT = Path(__file__).parents[1]
PACKAGE = Path(sqlgcomp.__file__).parent
LAYERS = """
    errors stopping study language engine io cohort interventions fitting models weights estimators
    inference diagnostics results checking sample_size estimation export analysis jobs synth
    examples __init__ cli __main__
""".split()  # noqa: SIM905


@cache
def imports():
    """Each file, with each name that it imports anywhere, in parts."""
    found = []
    for file in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), f"{file} has a relative import"
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                place = file.relative_to(PACKAGE).with_suffix("").parts
                found += [(place, (prefix + alias.name).split(".")) for alias in node.names]
    return found


def test_every_part_of_the_package_has_a_place_among_the_layers():
    assert {place[0] for place, _ in imports()} == set(LAYERS)


def test_a_layer_imports_only_earlier_ones():
    def rank(layer="__init__", *_):
        return LAYERS.index(layer if layer in LAYERS else "__init__")

    own = [(place, name) for place, name in imports() if name[0] == "sqlgcomp"]
    assert not [(place, name) for place, name in own if rank(*name[1:]) > rank(*place)]


@pytest.mark.parametrize(
    ("library", "modules"),
    [
        ("sqlglot", {"language/parsing", "engine/lowering", "engine/translation"}),
        ("click", {"cli"}),
        ("psycopg", {"engine/postgres"}),
    ],
)
def test_a_library_is_known_to_few_modules(library, modules):
    assert {"/".join(place) for place, name in imports() if name[0] == library} == modules


def test_fitting_knows_nothing_of_queries():
    used = {".".join(name[:2]) for place, name in imports() if place[0] == "fitting"}
    assert "sqlgcomp.fitting" in used
    assert not [x for x in used if x.startswith(("duckdb", "sqlgcomp.language", "sqlgcomp.cohort"))]


def test_no_modules_import_each_other():
    """Not even inside a function, or for type checking alone."""
    modules = {place for place, _ in imports()}
    graph = {place: set() for place in modules}
    for place, (top, *name) in imports():
        inner = [(*name, "__init__"), tuple(name), (*name[:-1], "__init__"), tuple(name[:-1])]
        if top == "sqlgcomp" and (found := next((x for x in inner if x in modules), None)):
            graph[place].add(found)
    assert ("engine", "database") in graph["engine", "local"]
    graphlib.TopologicalSorter(graph).prepare()


def test_the_tests_and_the_queries_have_the_packages_folders():
    for top in ("sql", "tests"):
        folders = {file.parent.relative_to(ROOT / top) for file in (ROOT / top).rglob("*.*")}
        named = [x for x in folders if x.name not in ("helpers", "__pycache__")]
        assert len(named) > 5 and [x for x in named if not (PACKAGE / x).is_dir()] == []


def test_the_index_of_queries_lists_each_one_and_each_is_used():
    sections = re.split(r"(?m)^## .*`(.+)`$", (ROOT / "sql" / "README.md").read_text("utf-8"))
    listed = [
        folder + name
        for folder, text in zip(sections[1::2], sections[2::2], strict=True)
        for cell in re.findall(r"(?m)^\| (`.*?) \|", text)
        for name in re.findall(r"`(\w+)`", cell)
    ]
    files = [x.relative_to(ROOT / "sql").with_suffix("") for x in (ROOT / "sql").rglob("*.sql")]
    assert sorted(listed) == sorted(file.as_posix() for file in files)
    source = "".join(file.read_text("utf-8") for file in PACKAGE.rglob("*.py"))
    assert [x for x in files if f'{x.name}"' not in source] == []


def test_every_file_that_the_architecture_page_names_exists():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    names = re.findall(r"`(\w+/[\w/]+\.(?:py|sql))`", page)
    places = (ROOT, PACKAGE, PACKAGE / "io")
    assert len(names) > 20
    assert [name for name in names if not any((x / name).exists() for x in places)] == []
