-- The first period of follow-up in which a person lacks a value that may not be carried.
-- One row: a person-period, with that period, the column at fault, and whether that period has a
-- real row and not empty padding.
SELECT periods.*, lapses.* EXCLUDE (person)
FROM $periods AS periods
LEFT JOIN (
  SELECT
    person,
    min(time) AS lapse_time,
    arg_min($cause, time) AS lapse_cause,
    arg_min($visit, time) AS lapse_in_visit
  FROM $periods
  WHERE time >= 1 AND $cause IS NOT NULL
  GROUP BY person
) AS lapses ON lapses.person = periods.person
