-- Rows under their people's own ids again.
-- One row: a row of the table.
SELECT
  $values
FROM $rows
JOIN (SELECT number AS whose, id FROM $people) ON whose = $number
WHERE $condition
ORDER BY $order
