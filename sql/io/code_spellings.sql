-- The distinct spellings of numbers in a column of text, up to a limit.
-- One row: a spelling, such as 250.10, and the number that it stands for.
SELECT text, number
FROM (
  SELECT $text AS text, $number AS number
  FROM (SELECT $raw AS raw, count(*) AS rows FROM $relation GROUP BY ALL)
)
WHERE number IS NOT NULL
LIMIT $most
