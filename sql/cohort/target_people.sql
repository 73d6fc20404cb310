-- The people of a target population, numbered from 0 so that nothing random depends on the order
-- of the rows.
-- One row: a person, as in the cohort's first period. Each is a `unit` that is resampled.
SELECT *, person AS unit
FROM (
  SELECT *, CAST(row_number() OVER (ORDER BY $order) - 1 AS INTEGER) AS person
  FROM $rows
)
