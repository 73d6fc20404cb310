-- The first period that is repeated, and the first that is skipped, among eligible people.
-- One row: the whole cohort.
SELECT min(time) FILTER (WHERE time = before), min(before + 1) FILTER (WHERE time > before + 1)
FROM (
  SELECT time, lag(time) OVER (PARTITION BY person ORDER BY time) AS before
  FROM $periods
  WHERE person IN (SELECT id FROM $follow_up WHERE eligibility = 1)
)
