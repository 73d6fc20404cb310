-- The two risks side by side.
-- One row: a time, in periods elapsed.
SELECT
  time,
  max(estimate) FILTER (WHERE state = 0) AS risk,
  max(estimate) FILTER (WHERE state = 1) AS competing_risk
FROM $curve
GROUP BY time
ORDER BY time
