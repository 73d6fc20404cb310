"""A study written with the exported classes, at run time and for a type checker."""

import ast
import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import typed_program

import sqlgcomp
from sqlgcomp import Data, Estimator, Outcome, Records, Rule, Study, StudyError
from sqlgcomp.study.fingerprint import study_fingerprint


@pytest.mark.slow
def test_mypy_accepts_a_users_program_and_rejects_its_mistakes(tmp_path):
    # Without the project's configuration, and silent about the package, as if it were installed.
    options = ["--strict", "--config-file=", "--follow-imports=silent", f"--cache-dir={tmp_path}"]
    ended = subprocess.run(
        [sys.executable, "-m", "mypy", *options, typed_program.__file__],
        cwd=Path(sqlgcomp.__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert ended.returncode == 0, ended.stdout + ended.stderr


def test_what_the_type_checker_accepts_also_runs():
    assert typed_program.of_sections().estimator.times == (1, 2)
    assert {study.outcome.column for study in typed_program.of_dicts()} == {"Y"}
    assert typed_program.other_sections()[1].follow_up == "365"


def test_the_declared_arguments_of_a_study_are_its_fields():
    nodes = ast.walk(ast.parse(inspect.getsource(Study)))
    declared = next(
        x.args for x in nodes if getattr(x, "name", None) == "__init__" and not x.args.kwarg
    )
    required = {
        x.arg: not value for x, value in zip(declared.kwonlyargs, declared.kw_defaults, strict=True)
    }
    assert required == {name: field.is_required() for name, field in Study.model_fields.items()}


def test_a_study_of_sections_is_the_study_of_dicts():
    of_dicts = Study(
        data={"id": "id"},
        outcome={"column": "Y", "model": ["A", "A + L"]},
        interventions={"never": {"A": 0}},
        estimator={"timing": "end"},
    )
    of_sections = Study(
        data=Data(id="id"),
        outcome=Outcome(column="Y", model=["A", "A + L"]),
        interventions={"never": {"A": Rule(set=0)}},
        estimator=Estimator(timing="end"),
    )
    for study in (of_sections, pickle.loads(pickle.dumps(of_sections))):
        assert study == of_dicts
        assert study_fingerprint(study) == study_fingerprint(of_dicts)
        assert study.model_dump(exclude_unset=True) == of_dicts.model_dump(exclude_unset=True)
        # Whether `timing` was written decides a warning, even if it has its default.
        assert study.estimator.model_fields_set == {"timing"}


@pytest.mark.parametrize(
    ("section", "keys", "expected"),
    [
        (Data, {"idd": "id"}, "`idd` is not a known key. Did you mean `id`?"),
        (Outcome, {"model": "A"}, "`column` is missing. Add it to the study."),
        (Records, {"date": "day"}, "`source` is missing. Add it to the study."),
        (Rule, {"set": 1, "otherwise": 0}, "`otherwise` needs a `when`."),
        (Estimator, {"times": 3}, "`times` has the wrong form. It should be a list."),
    ],
)
def test_a_wrong_section_is_refused_on_its_own(section, keys, expected):
    with pytest.raises(StudyError) as raised:
        section(**keys)
    assert str(raised.value) == expected


def test_importing_every_public_name_loads_no_numerical_library():
    script = """
from sqlgcomp import *
import sys, sqlgcomp.cli
print(Result.__name__, *{"numpy", "pandas", "pyarrow", "duckdb"} & set(sys.modules))
"""
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ended.stdout.split() == ["Result"], ended.stderr
