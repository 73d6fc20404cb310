-- One row: a simulated person of a pair, with the columns of starts.sql. As a replicate, they have
-- other random numbers than the estimate's people.
SELECT
  first_rows.* EXCLUDE (person, unit, weight, group_number),
  0 AS group_number,
  1 AS replicate,
  2 * pair + side AS simulated,
  0 AS half_batch
FROM $pairs AS pairs
JOIN $first_rows AS first_rows USING (person)
CROSS JOIN range(0, 2) AS sides(side)
