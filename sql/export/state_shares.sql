-- The share of simulated people in each state. A terminal state keeps all who have reached it.
-- One row: a state at one time in one arm.
SELECT
  group_number, arm, state, time,
  CASE WHEN $terminal THEN sum(events) OVER so_far ELSE events END
    / first_value(at_risk) OVER so_far AS estimate
FROM $counts
WINDOW so_far AS (PARTITION BY group_number, arm, state ORDER BY time)
