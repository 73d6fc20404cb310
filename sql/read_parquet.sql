-- Parquet files as one table, with their columns matched by name. If they are partitioned, a folder
-- such as year=2020 gives a column too.
-- One row: a row of a file.
SELECT * FROM read_parquet([$files], union_by_name = true, hive_partitioning = $partitioned)
