-- The simulation of simulate.sql, whose rows are not summed. The sandwich takes its derivatives
-- from them.
-- One row: a simulated person in one period, under one intervention.
WITH RECURSIVE course AS (
  SELECT simulated, arm, time, $first_values FROM $first_period
  UNION ALL
  SELECT simulated, arm, time, $later_values FROM $later_period
)
SELECT
  simulated, arm, time, fault,
  $values
FROM course
