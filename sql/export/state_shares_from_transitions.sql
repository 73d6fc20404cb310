-- The observed share in each state: the starting shares, times each period's transition matrix.
-- With nobody at risk in a state, its people are taken to stay there.
-- One row: a state at one time.
WITH RECURSIVE moves AS (
  SELECT
    group_number, arm, time, origin, state,
    coalesce(events / nullif(at_risk, 0), CAST(origin = state AS DOUBLE)) AS chance
  FROM (SELECT DISTINCT group_number, arm, state FROM $counts)
  CROSS JOIN range($states) AS origins(origin)
  CROSS JOIN generate_series(1, $horizon) AS times(time)
  LEFT JOIN $counts USING (group_number, arm, time, origin, state)
), shares AS (
  SELECT
    group_number, arm, CAST(origin AS BIGINT) AS state, CAST(0 AS BIGINT) AS time,
    weight / sum(weight) OVER (PARTITION BY group_number) AS estimate
  FROM $starting
  UNION ALL
  SELECT moves.group_number, moves.arm, moves.state, moves.time, sum(estimate * chance)
  FROM shares
  JOIN moves ON moves.group_number = shares.group_number
    AND moves.origin = shares.state AND moves.time = shares.time + 1
  GROUP BY ALL
)
SELECT * FROM shares WHERE time >= 1
