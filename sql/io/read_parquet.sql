-- Parquet files that have the same columns, of the same types. Nothing is taken from their folders'
-- names here, since DuckDB would read those above the source too.
-- One row: a row of a file, with that file's path if partitions are to be read from it.
SELECT
  $values
FROM read_parquet($files, hive_partitioning = false, filename = $path)
