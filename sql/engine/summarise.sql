-- Counts and other aggregates over a relation.
-- One row: the whole relation.
SELECT
  $aggregates
FROM $relation
