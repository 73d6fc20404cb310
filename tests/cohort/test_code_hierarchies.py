"""A code list brings its descendants, wherever the tables are and however they store codes."""

import json
from datetime import date

import pandas as pd
import pytest
import servers
from click.testing import CliRunner
from exported import analysis_of, assert_agrees
from tiny_cohorts import build

import sqlgcomp
from sqlgcomp import DataError, cli
from sqlgcomp.io.sources import delimited

ROLES = ["ancestor_concept_id", "descendant_concept_id"]
PAIRS = [(1, 10), (1, 11), (1, 12), (10, 11), (10, 12), (20, 12), (20, 21)]
"""Code 12 has two parents, and no code is paired with itself."""
CODES = [1, 10, 11, 12, 20, 21, 99]


def stored(folder, name, frame):
    """As CSV or as Parquet, by the name's ending."""
    file = folder / name
    frame.to_csv(file, index=False) if name.endswith("csv") else frame.to_parquet(file)
    return file


def matched(folder, listed, pairs=PAIRS, codes=CODES, suffix="parquet", roles=ROLES, sections=1):
    """The codes whose records are found. Each is the one record of a person."""
    people = pd.DataFrame({"id": range(len(codes)), "days": 1, "Y": 0})
    section = {
        "source": stored(folder, "events.parquet", people.assign(day=0, code=codes)),
        "date": "day",
        "summary": "count",
        "codes": {
            "column": "code",
            "file": stored(folder, f"list.{suffix}", pd.DataFrame({"code": listed})),
            "ancestors": stored(folder, f"tree.{suffix}", pd.DataFrame(pairs, columns=roles)),
        },
    }
    built = build(
        stored(folder, "people.parquet", people),
        {"layout": "persons", "follow_up": "days"},
        records={"x" * count: section for count in range(1, sections + 1)},
    )
    return [codes[row["id"]] for row in built.rows for _ in range(int(row["x"]))], built


@pytest.mark.parametrize(
    ("listed", "expected"),
    [
        ([10], [10, 11, 12]),
        ([10, 20, 11], [10, 11, 12, 20, 21]),
        ([21], [21]),
        ([20, 99], CODES[3:]),
    ],
)
def test_codes_bring_themselves_and_their_descendants_once(tmp_path, listed, expected):
    found, built = matched(tmp_path, listed)
    assert found == expected
    assert not built.warned("No code of") and not built.warned("not chained")


def test_a_table_that_pairs_codes_only_with_their_parents_is_pointed_out(tmp_path):
    found, built = matched(tmp_path, [1], [(1, 10), (10, 11), (10, 12), (20, 12), (20, 21)])
    assert found == [1, 10]
    assert built.warned("tree.parquet has 2 codes below the descendants of list.parquet")


@pytest.mark.parametrize("list_type", [int, str])
@pytest.mark.parametrize("tree_type", [int, float, str])
@pytest.mark.parametrize("record_type", [int, str])
def test_each_table_may_have_its_own_type(tmp_path, list_type, tree_type, record_type):
    pairs = [tuple(map(tree_type, pair)) for pair in PAIRS]
    found, _ = matched(tmp_path, [list_type(10)], pairs, list(map(record_type, CODES)))
    assert list(map(int, found)) == [10, 11, 12]


def test_text_keeps_its_spelling_and_a_hierarchy_is_read_once(tmp_path, monkeypatch):
    reads, read = [], delimited._read_directly
    monkeypatch.setattr(delimited, "_read_directly", lambda *x: reads.append(x) or read(*x))
    pairs = [("250.1", "250.10"), ("250.1", "250.11"), ("250.10", "7"), ("250", "250.100")]
    codes = ["250.1", "250.10", "250.100", "250.11", "7"]
    keys = {"suffix": "csv", "roles": ["Ancestor", "descendant_code"], "sections": 2}
    assert matched(tmp_path, ["250.1"], pairs, codes, **keys)[0] == ["250.1", "250.10", "250.11"]
    assert len(reads) == 3


def test_a_listed_word_is_kept_beside_a_hierarchy_of_numbers(tmp_path):
    assert matched(tmp_path, ["20", "I21"], codes=["021", "I21", "I22"])[0] == ["021", "I21"]


def test_numbers_that_could_be_either_of_two_codes_are_refused(tmp_path):
    with pytest.raises(DataError, match=r"tree\.parquet stores its codes as numbers"):
        matched(tmp_path, ["250"], [(250, 250.1)], ["250.1", "250.10"])
    with pytest.raises(DataError, match=r"list\.parquet stores its codes as numbers"):
        matched(tmp_path, [250.1], [("250.1", "a"), ("250.10", "b")], ["a", "b"])


def test_a_list_from_another_vocabulary_is_pointed_out(tmp_path):
    found, built = matched(tmp_path, [99])
    assert found == [99]
    assert built.warned("No code of list.parquet is in tree.parquet")


@pytest.mark.parametrize(
    ("pairs", "said"),
    [
        ([(10, 11), (10, 12), (20, None)], "every descendant of list.csv ends in .0"),
        ([(10.0, 11.0), (10.0, 12.0)], "as text, 12.0 is not 12"),
        ([(10, None), (20, None)], "No code of list.csv"),
    ],
)
def test_a_hierarchy_that_was_saved_badly_is_pointed_out(tmp_path, pairs, said):
    found, built = matched(tmp_path, [10], pairs, list(map(str, CODES)), "csv")
    assert found == ["10"] and built.warned(said)


def test_a_table_of_parents_is_no_hierarchy(tmp_path):
    with pytest.raises(DataError, match=r"`codes\.ancestors`.*`ancestor_concept_id` or `ancestor`"):
        matched(tmp_path, [10], roles=["parent", "child"])


STUDY = """
[data]
source = "people.parquet"
layout = "persons"
id = "id"
entry = "start"
exit = "start + 9"
period = "10 days"

[records.start]
source = "{fills}"
date = "day"
codes = {{ column = "code", file = "list.csv", ancestors = "{tree}" }}
summary = "first_date"
washout = "1 month"
after = "2020-02-01"

[outcome]
column = "Y"
model = "1"

[estimator]
method = "ice"
"""


@pytest.fixture
def tables(tmp_path):
    """People 0 to 3 fill codes under 10, but 1 had another within the month. Only 0 has `Y`."""
    fills = pd.DataFrame({"id": [0, 1, 2, 3, 4, 1, 2], "code": [10, 11, 12, 11, 21, 12, 20]})
    fills["day"] = [date(2020, 2, 29)] * 5 + [date(2020, 1, 29)] * 2
    stored(tmp_path, "people.parquet", pd.DataFrame({"id": range(5), "Y": [1, 0, 0, 0, 0]}))
    stored(tmp_path, "list.csv", pd.DataFrame({"code": [10]}))
    frames = {"fills": fills, "tree": pd.DataFrame(PAIRS, columns=ROLES)}
    for name, frame in frames.items():
        stored(tmp_path, f"{name}.parquet", frame)
    return frames


def study_file(folder, fills="fills.parquet", tree="tree.parquet"):
    (folder / "study.toml").write_text(STUDY.format(fills=fills, tree=tree))
    return folder / "study.toml"


def refreshed(study, *options):
    """The status, and the people of the latest run."""
    store = study.parent / "store"
    arguments = ["refresh", str(study), "--store", str(store), "--threads=1", *options]
    done = CliRunner().invoke(cli.sqlgcomp, arguments, catch_exceptions=False)
    people = sqlgcomp.load_result(store / "latest").run["cohort"]["people"]
    return json.loads(done.stdout)["status"], people


def test_a_refresh_sees_a_new_descendant(tmp_path, tables):
    study = study_file(tmp_path)
    assert [refreshed(study), refreshed(study)] == [("updated", 3), ("unchanged", 3)]
    stored(tmp_path, "tree.parquet", pd.DataFrame([*PAIRS, (10, 21)], columns=ROLES))
    assert refreshed(study) == ("updated", 4)


def test_a_script_finds_the_same_new_users(tmp_path, tables):
    script = assert_agrees(analysis_of(sqlgcomp.load_study(study_file(tmp_path)), None))
    assert "tree.parquet" in script


def test_a_warehouse_holds_the_hierarchy_and_a_refresh_sees_it_change(
    backend, engine_url, tmp_path, tables
):
    """The records are in a file. Then the two change places."""
    servers.table(backend, "code_tree", tables["tree"])
    servers.table(backend, "code_fills", tables["fills"])
    study = study_file(tmp_path, tree="code_tree")
    assert refreshed(study, "--engine", engine_url) == ("updated", 3)
    servers.table(backend, "code_tree", pd.DataFrame([*PAIRS, (10, 21)], columns=ROLES))
    assert refreshed(study, "--engine", engine_url) == ("updated", 4)
    study = sqlgcomp.load_study(study_file(tmp_path, "code_fills"))
    assert sqlgcomp.run(study, engine=engine_url, quiet=True).run["cohort"]["people"] == 3


def test_a_warehouse_counts_the_codes_that_a_list_does_not_reach(engine_url, tmp_path, tables):
    """Under 11, the list reaches 12, but not 21."""
    pairs = pd.DataFrame([*PAIRS, (11, 12), (11, 21)], columns=ROLES)
    stored(tmp_path, "tree.parquet", pairs)
    result = sqlgcomp.run(sqlgcomp.load_study(study_file(tmp_path)), engine=engine_url, quiet=True)
    assert any("has 1 code below the descendants" in text for text in result.warnings)
