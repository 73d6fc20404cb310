-- The person-trials, numbered from 0 in the order of their people and then of their trials.
-- One row: an eligible person in one trial, with the columns of sql/cohort/people.sql.
--   unit           numbers what is resampled: the people in some trial, or their clusters
--   start_time     the `time` of the person's row that is the trial's first
--   history_time   that of their earliest row that the trial needs
--   exit_time, last_uncensored   are counted from 1 in the trial
SELECT
  people.id,
  CAST(row_number() OVER (ORDER BY individual, start_time) - 1 AS INTEGER) AS number,
  CAST(dense_rank() OVER (ORDER BY people.unit) - 1 AS INTEGER) AS unit,
  people.exit_time - start_time + 1 AS exit_time,
  people.lost,
  trial_weight AS weight,
  individual,
  trial,
  start_time,
  least(start_time - $lags, remembered_time - 1) AS history_time,
  greatest(uncensored_time - start_time + 1, 0) AS last_uncensored
FROM $candidates AS candidates
JOIN $people AS people ON people.number = candidates.individual
JOIN (
  SELECT
    person,
    min(CASE WHEN $remembered THEN time END) AS remembered_time,
    max(CASE WHEN $uncensored THEN time END) AS uncensored_time
  FROM $periods
  GROUP BY person
) AS spans ON spans.person = candidates.individual
WHERE eligibility = 1
