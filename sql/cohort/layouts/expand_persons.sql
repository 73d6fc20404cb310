-- Person-period expansion of one row a person, from their history up to the horizon.
-- One row: a person in one period. `last_period` marks the period in which follow-up ends.
-- Each person also has these flags, where the study needs them:
--   partly_followed  follow-up ends before its last period does
--   partly_observed  `data.observed_until` comes before the end of that period
--   admin_censored   `data.observed_until` comes too soon to see how follow-up ended
--   early_event      a dated event comes before the exit
SELECT *, time = periods AS last_period
FROM (SELECT *, unnest(range($first_time, last_time + 1)) AS time FROM $people)
