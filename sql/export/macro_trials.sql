-- Person-trials under their people's own ids and periods again.
-- One row: a period of a person-trial.
SELECT
  id,
  CAST(trials.trial AS BIGINT) AS trial,
  CAST(trials.trial + time - 1 AS BIGINT) AS period,
  time,
  event,
  competes,
  censored,
  leaves
FROM $rows AS periods
JOIN $person_trials AS trials ON trials.number = periods.person
ORDER BY periods.person, time
