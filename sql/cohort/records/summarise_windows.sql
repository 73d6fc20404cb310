-- Summarise each period's window, in one pass over a person's cells and periods in order of time.
-- One row: a person-period whose window holds a record.
SELECT number, time, result AS value
FROM (
  SELECT number, time, $summary AS result
  FROM (
    SELECT number, day AS position, 0 AS reach, day, records, value FROM $cells
    UNION ALL BY NAME
    SELECT number, CAST(closes AS $integer) AS position, CAST($reach AS $integer) AS reach, time
    FROM $windows
  )
  WINDOW recent AS (
    PARTITION BY number ORDER BY position RANGE BETWEEN $frame PRECEDING AND CURRENT ROW
  )
)
WHERE time IS NOT NULL AND result IS NOT NULL
