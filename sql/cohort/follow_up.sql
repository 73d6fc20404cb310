-- Each person's eligibility at time zero, and when their follow-up starts and ends.
-- One row: a person. Periods are counted from 1 at time zero; history is 0 and below.
-- `eligibility` is 1 for the eligible, and `last_filled` is the last row that is not empty padding.
SELECT
  person AS id,
  arg_min($eligibility, CASE WHEN time >= 1 THEN time END) AS eligibility,
  count(*) AS records,
  $distinct AS distinct_periods,
  min(time) AS first_time,
  max(time) AS last_time,
  max(CASE WHEN NOT $padding THEN time END) AS last_filled,
  min(CASE WHEN $event THEN time END) AS outcome_time,
  min(CASE WHEN $competes THEN time END) AS competing_time,
  min(CASE WHEN $censored THEN time END) AS censoring_time,
  least(outcome_time, competing_time, censoring_time) AS end_time,
  bool_or($lost) AS lost,
  $per_person
FROM $periods
GROUP BY person
