-- The types that hold the values of Parquet files whose columns differ. Only they are asked for.
-- One row: a row of a file.
SELECT * FROM read_parquet($files, union_by_name = true, hive_partitioning = false)
