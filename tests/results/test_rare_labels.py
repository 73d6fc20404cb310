"""A marker planted in the data reaches the result tables alone."""

import json

import numpy as np
import pytest
from reading_pages import everything_in, page_of
from small_studies import MULTISTATE, cohort, run

import sqlgcomp

MARKER = "Zyzzyva"
VARIABLES = {
    "L": {"family": "binary", "model": "lag(L)"},
    "G": {"family": "categorical", "model": "L"},
    "A": {"family": "binary", "model": "L + lag(A)"},
}


def marked(holders, outcome="survival"):
    """Each holder has the marker in every row, so the rows are many where the people are few."""
    frame = cohort(300, outcome)
    longest = frame.loc[frame["t"] == 2, "id"].iloc[:holders]
    holds = frame["id"].isin(longest)
    frame["site"] = np.where(holds, MARKER, np.array(["Bern", "Chur"])[frame["id"] % 2])
    frame["G"] = np.where(holds, MARKER, np.array(["low", "high"])[frame["L"] ^ frame["V"]])
    if outcome == "multistate":
        names = np.array(["", "well", "ill", "dead"])[frame["Y"].astype(int)]
        return frame.assign(Y=np.where(holds, MARKER, names))
    return frame.assign(Y=frame["Y"].mask(holds, 0))


def published(result, folder):
    result.save(folder)
    page = everything_in(page_of(sqlgcomp.load_result(folder)))
    assert "<svg" in page
    return "".join([json.dumps(result.run), (folder / "run.json").read_text(), page])


STUDIES = {
    "term": {"outcome": {"model": "A * site + L"}},
    "group": {"outcome": {"model": "A + L"}, "estimator": {"by": "site"}},
    "paper": {
        "characteristics": {"columns": ["G"], "by": "site"},
        "variants": {"Sites": {"estimator.by": "site"}},
    },
    "variable": {
        "variables": VARIABLES,
        "outcome": {"model": "A + lag(G)"},
        "estimator": {"method": "nice", "simulations": 200},
    },
    "balance": {
        "variables": {"A": {"family": "binary", "model": "L + site"}},
        "estimator": {"compare": "ipw"},
    },
    "overlap": {
        "variables": {"G": VARIABLES["G"]},
        "outcome": {"model": "L"},
        "interventions": {"low": {"G": "'low'"}},
        "estimator": {"method": "aipw"},
    },
    "compared overlap": {
        "variables": {"G": VARIABLES["G"]},
        "outcome": {"model": "L + I(G = 'low')"},
        "interventions": {"low": {"G": "'low'"}},
        "estimator": {"compare": "ipw"},
    },
    "weighted group": {
        "variables": {"A": VARIABLES["A"]},
        "estimator": {"method": "ipw", "by": "site", "compare": "ice"},
    },
    "state": {"outcome": MULTISTATE | {"terminal": ["dead"], "model": "A + lag(Y)"}},
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("holders", [4, 5])
def test_only_a_level_of_five_people_is_named_outside_the_tables(tmp_path, name, holders):
    frame = marked(holders, "multistate" if name == "state" else "survival")
    result = run(frame, **STUDIES[name])
    assert any(MARKER in table.to_csv() for table in result.tables.values())
    text = published(result, tmp_path)
    assert (MARKER in text, "rare level 1" in text) == (holders == 5, holders == 4)


def test_one_person_under_several_ids_is_still_one(tmp_path):
    frame = marked(9)
    frame["patient"] = frame["id"].mask(frame["site"] == MARKER, -1)
    assert MARKER not in published(
        run(frame, data={"person": "patient"}, **STUDIES["term"]), tmp_path
    )


@pytest.mark.parametrize(
    ("outcome", "keys"),
    [
        ("survival", {"outcome": {"model": "A + C(site, ref='Basel')"}}),
        ("survival", {"outcome": {"model": "A + number"}}),
        ("survival", {"outcome": {"model": "A + year(day)"}}),
        ("survival", {"outcome": {"model": "A + cast(site AS DOUBLE)"}}),
        ("multistate", {"outcome": MULTISTATE | {"terminal": ["gone"]}}),
    ],
)
def test_no_error_holds_it(outcome, keys):
    frame = marked(1, outcome)
    holds = frame["site"] == MARKER
    frame["number"] = frame["X"].astype(str).mask(holds, f"{MARKER} rang")
    frame["day"] = np.where(holds, f"{MARKER} rang", "2020-01-31")
    with pytest.raises(sqlgcomp.DataError) as raised:
        run(frame, **keys)
    assert MARKER not in str(raised.value)
