-- Repeat each cell of merged spells in every period whose window it touches.
-- One row: a cell in one period.
SELECT number, CAST(unnest(range(enters, leaves)) AS INTEGER) AS time, day, records, value
FROM $cells
