-- Chosen values of a relation's rows.
-- One row: a row of the relation that meets the condition.
SELECT
  $values
FROM $relation
WHERE $condition
