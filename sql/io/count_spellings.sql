-- Count the spellings in columns of text, to tell numbers and dates from categories. Each distinct
-- value is examined once, and `rows` says how many rows hold it.
-- One row: a column, by its position among those given, and its counts.
WITH cells AS (
  SELECT unnest([$positions]) AS position, unnest([$columns]) AS raw FROM $relation
), distinct_values AS (
  SELECT position, $representative AS value, count(*) AS rows FROM cells GROUP BY ALL
), texts AS (
  SELECT position, rows, value AS raw, $text AS text FROM distinct_values
)
SELECT
  position,
  $aggregates
FROM (SELECT *, $readings FROM texts)
GROUP BY position
