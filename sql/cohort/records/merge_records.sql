-- Merge a person's records that no period tells apart.
-- One row: a cell of records, with their latest day, their count and their merged value.
SELECT number, $kept, max(day) AS day, CAST($records AS BIGINT) AS records, $value AS value
FROM $cells
GROUP BY number, $keys
