-- The g-formula by Monte Carlo simulation. A row of `course` is a simulated person in one period,
-- under one intervention (`arm`) and one replicate. The rows are summed as they come, never stored.
-- One row: a period of one arm. `fault` is above 0 if some value was undefined.
WITH RECURSIVE course AS (
  SELECT
    replicate, group_number, half_batch, arm, time,
    $first_values
  FROM $first_period
  UNION ALL
  SELECT
    replicate, group_number, half_batch, arm, time,
    $later_values
  FROM $later_period
)
SELECT
  replicate, group_number, half_batch, arm, time,
  max(fault) AS fault,
  $sums
FROM course
GROUP BY ALL
