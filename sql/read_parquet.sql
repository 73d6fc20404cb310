-- Parquet files as one table, with their columns matched by name.
-- One row: a row of a file.
SELECT * FROM read_parquet([$files], union_by_name = true)
