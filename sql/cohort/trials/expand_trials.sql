-- Nested trials: a person's rows, once for each trial that they enter.
-- One row: a period of a person-trial, from the history that it needs up to the horizon.
-- From here on, `person` numbers the person-trials, and `time` counts from 1 in each.
SELECT
  $values,
  trials.number AS person,
  trials.individual,
  trials.trial,
  CAST(periods.time - trials.start_time + 1 AS INTEGER) AS time,
  event,
  competes,
  censored
FROM $periods AS periods
JOIN $person_trials AS trials ON trials.individual = periods.person
WHERE periods.time >= trials.history_time AND periods.time < trials.start_time + $horizon
