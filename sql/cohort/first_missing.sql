-- The first period of follow-up in which a person lacks a value that may not be carried forward.
-- One row: a person-period, with that period, the index of the column that is missing, and whether
-- that period's row is a real visit and not empty padding.
SELECT periods.*, missing.* EXCLUDE (person)
FROM $periods AS periods
LEFT JOIN (
  SELECT
    person,
    min(time) AS missing_time,
    arg_min($index, time) AS missing_column,
    arg_min($visit, time) AS missing_at_visit
  FROM $periods
  WHERE time >= 1 AND $index IS NOT NULL
  GROUP BY person
) AS missing ON missing.person = periods.person
