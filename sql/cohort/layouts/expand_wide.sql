-- Person-period expansion of one row a person that has a column for each period.
-- One row: a person in one period.
SELECT
  *,
  $values
FROM $source
CROSS JOIN range(1, $periods + 1) AS periods(time)
