"""Reading a study file, its overrides, and what a wrong one is told."""

import copy
import pickle

import pydantic
import pytest
from feedback_cohort import STUDY, study_with

from sqlgcomp import Study, StudyError, load_study
from sqlgcomp.study.unused_keys import unused_keys

TEXT = """
[data]
source = "in/visits.csv"
id = "id"

[outcome]
column = "décès"
model = "A"

[interventions."treat all"]
A = 1
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "study.toml").write_text(TEXT, "utf-8")
    return tmp_path / "study.toml"


def test_a_file_equals_its_python_twin_with_paths_relative_to_it(file, monkeypatch):
    monkeypatch.chdir(file.parent.parent)
    assert load_study(file.relative_to(file.parent.parent)) == Study(
        data={"source": file.parent / "in" / "visits.csv", "id": "id"},
        outcome={"column": "décès", "model": "A"},
        interventions={"treat all": {"A": {"set": 1}}},
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(file, encoding):
    expected = load_study(file)
    file.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert load_study(file) == expected


def test_a_file_that_cannot_be_read(file):
    with pytest.raises(StudyError, match="Cannot read the study file"):
        load_study(file.with_name("other.toml"))
    file.write_text("[data]\nid = id\n")
    with pytest.raises(StudyError, match=r"not valid TOML.*line 2"):
        load_study(file)


def test_overrides_take_toml_or_plain_text_and_keep_the_other_keys(file):
    overrides = ["estimator.seed=5", "estimator.seed = 6", "estimator.times=[1, 2]"]
    overrides += ["outcome.model=A + I(k = 'x')", "data.where=k = 'x'", "estimator.method=ice"]
    study = load_study(file, [*overrides, 'interventions."treat all".B={set=0, when="L = 1"}'])
    assert (study.estimator.seed, study.estimator.times) == (6, (1, 2))
    assert (study.outcome.column, study.outcome.model) == ("décès", "A + I(k = 'x')")
    assert (study.data.where, study.estimator.method) == ("k = 'x'", "ice")
    assert {name: x.set for name, x in study.interventions["treat all"].items()} == {"A": 1, "B": 0}


@pytest.mark.parametrize("override", ["estimator.seed", "=2", "a b=2"])
def test_an_override_that_is_no_assignment(file, override):
    with pytest.raises(StudyError, match="Write KEY=VALUE"):
        load_study(file, [override])


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"estimater": {}}, "`estimater` is not a known key. Did you mean `estimator`?"),
        (
            {"L": {"famly": "binary"}},
            "`variables.L.famly` is not a known key. Did you mean `family`",
        ),
        (
            {"interventions": {"x": {"A": {"set": 1, "wen": "L"}}}},
            "`interventions.x.A.wen` is not a known key. Did you mean `when`",
        ),
        ({"sampling": {}}, "`sampling.controls_per_case` is missing"),
        *(
            ({"missing": {"L": rule}}, f"In [missing.L]: `{rule}` is no rule for missing values.")
            for rule in ("cary", {"cary": 2}, {"carry": -1}, 2)
        ),
        ({"L": {"family": "gaussian"}}, "'normal'"),
        ({"estimator": {"simulations": 0}}, "`estimator.simulations` has the wrong form"),
        ({"estimator": {"times": []}}, "It should be a list that is not empty."),
        ({"inference": {"level": 95}}, "less than 1"),
        ({"L": {"clip": "no"}}, "`variables.L.clip` has the wrong form"),
        ({"L": {"otherwise": 0}}, "In [variables.L]: `otherwise` needs a `when`"),
        ({"L": {"family": "truncated_normal"}}, "goes with `lower` or `upper`"),
        ({"L": {"family": "normal", "link": "probit"}}, "`link` is for a binary response"),
        ({"L": {"model": None}}, "`variables.L.model` is missing"),
        ({"outcome": {"fitter": "frith"}}, "Did you mean `firth`"),
        ({"outcome": {"terminal": [1]}}, 'needs `type = "multistate"`'),
        ({"outcome": {"column": "a"}}, "`a` is named twice"),
        ({"estimator": {"reference": "allways"}}, "Did you mean `always`"),
        ({"estimator": {"order": ["A"]}}, "must name each variable once"),
        ({"estimator": {"stratify": True}}, 'needs `method = "ice"`'),
        ({"competing": {"column": "D"}}, "`competing.model` is missing"),
        ({"interventions": {"natural": {"A": 1}}}, "is always there"),
        ({"interventions": {"x": {}}}, "sets no column"),
        (
            {
                "interventions": {"x": {"A": {"set": 1, "grace": 1}}},
                "estimator": {"method": "baseline"},
            },
            "grace period, which `baseline` cannot identify",
        ),
    ],
)
def test_a_wrong_study_is_told_the_place_and_the_fix(changes, expected):
    with pytest.raises(StudyError) as raised:
        Study(**study_with(**changes))
    assert expected in str(raised.value)


def test_every_wrong_key_is_reported_at_once():
    with pytest.raises(StudyError) as raised:
        Study(**study_with(data={"tme": "t"}, A={"modle": "L"}, estimator={"seed": -1}))
    assert len(str(raised.value).splitlines()) == 3


def test_a_study_is_frozen_and_can_be_rebuilt_from_its_record():
    study = Study(**study_with(interventions={"x": {"A": [0, True, "L"]}}, derive={"on": True}))
    assert Study(**study.model_dump(mode="json")) == study
    with pytest.raises(pydantic.ValidationError, match="frozen"):
        study.estimator.seed = 2


def test_keys_without_effect_are_named():
    assert not list(unused_keys(Study(**STUDY)))
    (warning,) = unused_keys(Study(**study_with(inference={"replicates": 50})))
    assert "`inference.method`: `inference.replicates`" in warning


def test_a_list_with_a_wrong_entry_is_not_called_empty():
    with pytest.raises(StudyError, match=r"should be greater than or equal to 1\.$"):
        Study(**study_with(estimator={"times": [0]}))


def test_a_study_cannot_be_changed_through_its_dicts():
    keys = {
        "data": {"layout": "wide", "columns": {"Y": ["Y1"]}},
        "outcome": {"column": "Y", "model": "A"},
        "derive": {"x": "1"},
        "interventions": {"always": {"A": 1}},
    }
    study = Study(**keys)
    keys["derive"]["x"] = "2"
    for same in (study, copy.deepcopy(study), pickle.loads(pickle.dumps(study))):
        assert same == study and same.derive == {"x": "1"}
        for table in (same.derive, same.terms, same.interventions["always"], same.data.columns):
            for change in (lambda x: x.update(y=1), lambda x: x.clear(), lambda x: x.pop("x")):
                with pytest.raises(TypeError, match="cannot be changed"):
                    change(table)
    dumped = study.model_dump(exclude_unset=True)
    dumped["interventions"]["always"]["A"] = 0
    assert Study(**dumped).interventions["always"]["A"].set == 0


def test_a_study_pickled_before_a_key_existed_gets_its_default():
    study = Study(
        data={"source": "a.csv", "id": "i", "time": "t"}, outcome={"column": "Y", "model": "1"}
    )
    del vars(study)["weights"], vars(study.estimator)["compare"]
    opened = pickle.loads(pickle.dumps(study))
    assert opened.weights.max is None
    assert opened.estimator.methods == ("nice",)
