-- A table that write_compact.sql stored, with its own types again.
-- One row: a row of the table.
SELECT $columns FROM read_parquet($file, hive_partitioning = false)
