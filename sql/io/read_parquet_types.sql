-- Parquet files whose schemas differ, stacked. Only the columns' types are used; no row is read.
-- One row: a row of a file.
SELECT * FROM read_parquet($files, union_by_name = true, hive_partitioning = false)
