-- The chances to enter a trial, judged by the trials' criteria.
-- One row: a person who is at risk in a period in which a trial begins.
-- `eligibility` is 1 for the eligible.
SELECT
  person AS individual,
  time AS start_time,
  $trial AS trial,
  $weight AS trial_weight,
  $eligibility AS eligibility
FROM $periods
WHERE time >= 1 AND $begins
