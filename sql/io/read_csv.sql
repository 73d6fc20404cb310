-- Delimited text, read as text throughout so that long ids keep every digit. Nothing is guessed,
-- and a line with the wrong number of fields is an error. No field is taken as missing here, or an
-- empty one past the last column would be let through.
-- One row: a line of a file, below its header.
SELECT
  $values
FROM read_csv(
  [$files],
  columns = {$fields},
  delim = $separator,
  quote = '"',
  escape = '"',
  nullstr = chr(1),
  header = false,
  skip = 1,
  auto_detect = false,
  compression = 'none',
  hive_partitioning = false
)
