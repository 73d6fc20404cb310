"""A user's program, for `mypy --strict`, which also reports an `ignore` that is not needed.

So each line with an `ignore` must be rejected, and all the others accepted.
"""

import datetime
from pathlib import Path
from typing import Any, assert_type

import pandas as pd

import sqlgcomp
from sqlgcomp import (
    Censoring,
    Competing,
    Data,
    Estimator,
    Inference,
    Outcome,
    Records,
    Result,
    Rule,
    Sampling,
    Study,
    Variable,
)


class Learner:
    def get_params(self) -> dict[str, Any]:
        return {}


def of_sections() -> Study:
    return Study(
        data=Data(
            source="people.csv",
            id="id",
            layout="persons",
            entry=datetime.date(2020, 1, 1),
            exit="left",
            period=30,
        ),
        records={
            "L": Records(
                source=Path("tests.csv"),
                date="day",
                summary="any",
                codes={"column": "code", "file": "codes.csv"},
            )
        },
        missing={"L": {"carry": 2}, "A": "censor"},
        derive={"old": "age > 65", "one": 1},
        terms={"both": "A + L"},
        variables={
            "L": Variable(family="truncated_normal", model=["1", "lag(L)"], lower=0),
            "A": {"family": "binary", "model": "L"},
        },
        outcome=Outcome(date="died", model="both"),
        competing=Competing(column="D", eliminate=True),
        censoring=Censoring(model=("A", "A + L")),
        interventions={"never": {"A": 0}, "late": {"A": Rule(set=[0, 1], when="L > 1")}},
        estimator=Estimator(
            times=range(1, 3), reference=["never"], hazard_ratio=[1], order=["L", "A"], timing="end"
        ),
        sampling=Sampling(controls_per_case=[5, 2.5]),
        inference=Inference(method="bootstrap"),
    )


def of_dicts() -> list[Study]:
    data: dict[str, str] = {"id": "id"}
    outcome: dict[str, object] = {"column": "Y", "model": "A", "fitter": Learner()}
    rules: dict[str, object] = {"never": {"A": 0}}
    keys: dict[str, object] = {
        "data": data,
        "outcome": outcome,
        "estimator": Estimator(method="ice"),
    }
    return [
        Study(data=data, outcome=outcome, estimator={"method": "ice"}, interventions=rules),
        Study(**keys),
        Study(**keys, interventions=rules),
        Study(**Study(**keys).model_dump()),
    ]


def other_sections() -> list[object]:
    return [
        Data(layout="wide", columns={"Y": ["Y1", "Y2"]}),
        Data(layout="persons", follow_up=365),
        Outcome(column="Y", model="A", fitter=Learner()),
        Outcome(column="Y", model="A", type="multistate", terminal=[3, "dead"]),
    ]


def reading(study: Study) -> None:
    assert_type(study.data, Data)
    assert_type(study.data.source, Path | None)
    assert_type(study.estimator.times, tuple[int, ...] | None)
    assert_type(study.interventions["never"]["A"], Rule)
    assert_type(sqlgcomp.run(study), Result)
    assert_type(sqlgcomp.load_result("out").estimates, pd.DataFrame)


def mistakes(study: Study, result: Result) -> object:
    data, outcome = study.data, study.outcome
    return [
        result.estimatse,  # type: ignore[attr-defined]
        sqlgcomp.Reslut,  # type: ignore[attr-defined]
        study.estimator.horizn,  # type: ignore[attr-defined]
        Data(idd="id"),  # type: ignore[call-arg]
        Data(id="id", source=1),  # type: ignore[arg-type]
        Records(date="day"),  # type: ignore[call-arg]
        Rule(when="L = 1"),  # type: ignore[call-arg]
        Estimator(method="icee"),  # type: ignore[arg-type]
        Estimator(times=3),  # type: ignore[arg-type]
        Study(data=data),  # type: ignore[call-overload]
        Study(data=outcome, outcome=outcome),  # type: ignore[call-overload]
        Study(data=data, outcome=outcome, estimater={}),  # type: ignore[call-overload]
    ]
