-- A table too large for memory, as a compressed file. Small whole numbers take a byte each.
-- One row: a row of the table.
COPY (SELECT $columns FROM $rows) TO $file (FORMAT parquet, WRITE_BLOOM_FILTER false)
