-- The weighted mean of each prediction over everyone's first row.
-- One row: a state at one time in one arm.
SELECT
  group_number, $arm AS arm, state, time,
  sum(weight * CASE
    WHEN isfinite(prediction) THEN prediction
    ELSE error('A rule or a model is undefined for someone. `sqlgcomp run` names the cause.')
  END) / sum(weight) AS estimate
FROM (
  SELECT
    $group AS group_number,
    weight,
    unnest([$states]) AS state,
    unnest([$times]) AS time,
    unnest([$predictions]) AS prediction
  FROM $rows
)
GROUP BY ALL
