-- Each person's follow-up, for eligibility and the data checks.
-- One row: a person. Periods are counted from 1 at the start of follow-up; history is 0 and below.
SELECT
  person AS id,
  arg_min($eligibility, time) FILTER (WHERE time >= 1) AS eligibility,
  count(*) AS records,
  count(DISTINCT time) AS distinct_periods,
  min(time) AS first_time,
  max(time) AS last_time,
  max(time) FILTER (WHERE NOT $blank) AS last_filled,
  min(time) FILTER (WHERE $event) AS event_time,
  min(time) FILTER (WHERE $competes) AS competing_time,
  min(time) FILTER (WHERE $censored) AS censoring_time,
  least(event_time, competing_time, censoring_time) AS end_time,
  bool_or($lost) AS lost,
  $per_person
FROM $periods
GROUP BY person
