-- New use: the days on which a record starts, with no part of another in the washout before it.
-- Records that start on one day do not count against each other.
-- One row: such a day of one person, as a record of that day alone.
SELECT key, day, day AS last_day, 1 AS value
FROM (
  SELECT
    key,
    day,
    max(last_day) OVER (
      PARTITION BY key ORDER BY day ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ) AS last_use
  FROM (SELECT key, day, max(last_day) AS last_day FROM $records GROUP BY key, day)
)
WHERE last_use IS NULL OR last_use < $washout_starts
