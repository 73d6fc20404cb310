"""E-values, and differences in restricted mean survival."""

import numpy as np
from small_studies import assert_close, cohort, pick, run

from sqlgcomp.inference.e_values import e_values


def test_the_published_example_and_its_mirror_image():
    """VanderWeele and Ding 2017: a risk ratio of 3.9 (1.8, 8.7) has E-values of 7.26 and 3.0."""
    figures = np.array([[3.9, 1.8, 8.7], [1 / 3.9, 1 / 8.7, 1 / 1.8], [2, 0.9, 4], [1, 0.5, 2]])
    found = e_values(*figures.T)
    assert_close(found["e_value"], [7.26, 7.26, 2 + 2**0.5, 1], 0.005)
    assert_close(found["e_value_limit"], [3, 3, 1, 1])


def test_only_ratios_of_risks_have_e_values():
    table = run(cohort(), estimator={"hazard_ratio": True}).contrasts
    assert list(table.e_value.notna()) == list(table.measure == "ratio")
    assert table.e_value_limit.isna().all()
    means = run(cohort(outcome="continuous"), outcome={"type": "continuous"})
    assert means.contrasts.e_value.isna().all()


def test_a_difference_in_restricted_mean_survival_is_the_area_between_the_curves():
    estimator = {"time_in_state": True, "reference": "never", "times": [1, 2, 3]}
    inference = {"method": "bootstrap", "replicates": 20, "bands": True}
    frame = cohort(competing=True)
    result = run(frame, competing={"column": "D"}, estimator=estimator, inference=inference)
    risks = result.replicates.groupby(["intervention", "replicate"]).estimate.sum()
    areas = risks["never"] - risks["always"]
    table, row = result.time_in_state_contrasts, {"intervention": "always", "state": "event_free"}
    area = -pick(result.contrasts, intervention="always", measure="difference").sum()
    found = [pick(table, x, **row)[0] for x in ("estimate", "se", "lower", "upper")]
    assert_close(found, [area, areas.std(), *areas.quantile([0.025, 0.975])])
