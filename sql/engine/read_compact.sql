-- A table that write_compact.sql stored.
-- One row: a row of the table.
SELECT * FROM read_parquet($file, hive_partitioning = false)
