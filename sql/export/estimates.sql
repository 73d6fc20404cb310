-- The curves under their own names.
-- One row: a state at one time under one intervention. `estimate` is missing if nobody is left.
SELECT
  $labels,
  grid.time,
  estimate
FROM (
  SELECT *
  FROM range($groups) AS group_numbers(group_number)
  CROSS JOIN range(-1, $arms) AS arms(arm)
  CROSS JOIN range($states) AS states(state)
  CROSS JOIN (SELECT unnest($times) AS time)
) AS grid
LEFT JOIN $curves AS curves USING (group_number, arm, state, time)
ORDER BY grid.group_number, grid.arm, grid.state, grid.time
