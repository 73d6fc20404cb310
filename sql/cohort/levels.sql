-- The values that an expression takes, up to a limit.
-- One row: a value, with the groups of periods in which it occurs.
SELECT $value AS level, list(DISTINCT $part) AS parts
FROM $relation
WHERE $condition AND $value IS NOT NULL
GROUP BY level
ORDER BY level
LIMIT $most
