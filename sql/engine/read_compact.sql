-- A table that write_compact.sql stored.
-- One row: a row of the table.
SELECT * FROM read_parquet([$files], hive_partitioning = false)
