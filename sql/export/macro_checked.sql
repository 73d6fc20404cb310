-- Stop at the first fault that any row has.
-- One row: a row of the table, unchanged.
SELECT * FROM $relation WHERE (SELECT $verdict FROM $relation)
