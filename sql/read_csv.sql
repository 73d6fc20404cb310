-- Delimited text, read as text throughout so that long ids keep every digit.
-- One row: a line of a file.
SELECT *
FROM read_csv([$files], header = true, all_varchar = true, sample_size = -1, union_by_name = true)
