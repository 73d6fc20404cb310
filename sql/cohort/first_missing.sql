-- The first period of follow-up in which a person lacks a value that may not be carried forward.
-- One row: a person-period, with that period, the index of the column that is missing, whether
-- that period's row is a real visit and not empty padding, and whether it is the person's first.
SELECT periods.*, missing.* EXCLUDE (person)
FROM $periods AS periods
LEFT JOIN (
  SELECT
    person,
    min(lacking_time) AS missing_time,
    arg_min($index, lacking_time) AS missing_column,
    arg_min($visit, lacking_time) AS missing_at_visit,
    min(lacking_time) = min(time) AS missing_at_entry
  FROM (SELECT *, CASE WHEN $index IS NOT NULL THEN time END AS lacking_time FROM $periods)
  WHERE time >= 1
  GROUP BY person
) AS missing ON missing.person = periods.person
