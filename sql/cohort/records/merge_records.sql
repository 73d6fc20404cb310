-- Merge a person's records that lie in the same windows into one cell.
-- One row: a cell, with its records' latest day, their count and their merged value.
SELECT number, $kept, max(day) AS day, CAST($records AS BIGINT) AS records, $value AS value
FROM $cells
GROUP BY number, $keys
