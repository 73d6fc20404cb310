-- One row: one of a relation's first rows.
SELECT * FROM $relation LIMIT $rows
