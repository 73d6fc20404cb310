-- The weight of those at risk in each period, and of those who end it in each state.
-- One row: a state in one period of one arm, for those who began the period in the state `origin`.
SELECT
  group_number, arm, time, origin, state,
  sum(at_risk) AS at_risk,
  sum(CASE
    WHEN isfinite(events) THEN events
    ELSE error('A rule or a model is undefined for someone. `sqlgcomp run` names the cause.')
  END) AS events
FROM (
  SELECT
    $cells,
    time,
    $at_risk AS at_risk,
    unnest(range($states)) AS state,
    unnest([$events]) AS events
  FROM $rows
  WHERE time >= 1
)
GROUP BY ALL
