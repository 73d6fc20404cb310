"""Imports go one way through the layers, and some libraries stay in one of them."""

import ast
from functools import cache
from pathlib import Path

import pytest

import sqlgcomp

PACKAGE = Path(sqlgcomp.__file__).parent
LAYERS = """
    errors stopping study language engine io cohort interventions fitting models weights estimators
    inference diagnostics results checking export analysis jobs synth examples __init__ cli __main__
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
