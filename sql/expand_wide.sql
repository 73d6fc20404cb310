-- Person-period expansion of one row a person that has a column for each period.
-- One row: a person in one period.
SELECT
  $values
FROM $source
CROSS JOIN generate_series(1, $periods) AS periods(time)
