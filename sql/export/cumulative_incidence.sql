-- Aalen-Johansen: a risk sums each period's hazard, times the share that is free of every event
-- when the period starts. With one event, this is 1 minus Kaplan-Meier.
-- One row: a state at one time in one arm.
SELECT
  group_number, arm, state, time,
  sum(hazard * surviving) OVER (PARTITION BY group_number, arm, state ORDER BY time) AS estimate
FROM (
  SELECT *, coalesce(product(1 - any_hazard) OVER earlier, 1) AS surviving
  FROM (
    SELECT
      group_number, arm, state, time,
      coalesce(events / nullif(at_risk, 0), 0) AS hazard,
      sum(hazard) OVER (PARTITION BY group_number, arm, time) AS any_hazard
    FROM (SELECT DISTINCT group_number, arm, state FROM $counts)
    CROSS JOIN (SELECT unnest(generate_series(1, $horizon)) AS time)
    LEFT JOIN $counts USING (group_number, arm, state, time)
  )
  WINDOW earlier AS (
    PARTITION BY group_number, arm, state ORDER BY time
    ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
  )
)
