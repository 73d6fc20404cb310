-- How the numbers in a column of text are spelled, up to a limit.
-- One row: a spelling, with the number that it is.
SELECT text, number
FROM (
  SELECT $text AS text, $number AS number
  FROM (SELECT $raw AS raw, count(*) AS rows FROM $relation GROUP BY ALL)
)
WHERE number IS NOT NULL
LIMIT $most
