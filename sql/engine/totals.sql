-- Sums within cells.
-- One row: a cell.
SELECT
  $cells,
  $sums
FROM $relation
WHERE $condition
GROUP BY ALL
