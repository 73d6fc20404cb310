"""Nested trials in plain pandas, as an ordinary cohort in which each person is a cluster."""

import feedback_cohort
import numpy as np


def late_entrants(outcome="survival", people=250, periods=6, endings="", seed=1):
    """A feedback cohort, of whom a third enter in period 1 or 2. All have a `site`."""
    frame = feedback_cohort.cohort("binary", outcome, people, 0, periods, endings, seed)
    if outcome in ("binary", "continuous"):
        noise = np.random.default_rng(seed).normal(size=len(frame)) + frame["L"] - frame["A"]
        frame["Y"] = (noise if outcome == "continuous" else 1.0 * (noise > 0)).mask(frame["C"] > 0)
    entry = np.maximum(frame["id"] % 6 - 3, 0)
    return frame.assign(t=frame["t"] + entry, site=frame["id"] % 45).query("t < @periods")


def expanded(frame, starts):
    """All of a person's rows for each row that `starts` a trial. The earlier ones are history.

    `id` is then the person-trial, `who` the person, and `period` the data's own `t`.
    """
    trials = frame.loc[starts, ["id", "t"]].rename(columns={"t": "trial"})
    rows = trials.merge(frame, on="id").sort_values(["id", "trial", "t"], ignore_index=True)
    rows = rows.assign(who=rows["id"], period=rows["t"])
    return rows.assign(id=rows["id"] * 1000 + rows["trial"], t=rows["t"] - rows["trial"])


def not_yet_treated(frame):
    return frame.groupby("id")["A"].cumsum() == frame["A"]
