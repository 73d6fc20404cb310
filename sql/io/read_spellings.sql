-- How the values of columns of text are spelled. Each distinct value is examined once, and stands
-- for its `rows`.
-- One row: a column, by its position among those given.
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
