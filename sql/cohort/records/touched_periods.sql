-- Spells in the periods whose windows they touch, and in no others.
-- One row: a cell of spells in one period.
SELECT number, CAST(unnest(range(enters, leaves)) AS INTEGER) AS time, day, records, value
FROM $cells
