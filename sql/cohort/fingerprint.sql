-- A digest of a table that does not depend on the order of its rows.
-- One row: the whole table.
SELECT count(*), sum(hash($columns)) FROM $source
