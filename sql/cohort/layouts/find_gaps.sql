-- How far each row's values are carried over the periods that the next row skips. A gap of more
-- than the limit ends follow-up once the limit is reached; in history, it drops the rows before it.
-- One row: a recorded person-period that is kept.
SELECT
  * EXCLUDE (next_time, too_long),
  min(CASE WHEN too_long AND carried_to >= 1 THEN carried_to END) OVER everyone AS censored_after,
  max(CASE WHEN too_long AND carried_to < 1 THEN time END) OVER everyone AS history_after
FROM (
  SELECT
    *,
    lead(time, 1, time) OVER (PARTITION BY person ORDER BY time) AS next_time,
    greatest(time, least(next_time - 1, time + $most)) AS carried_to,
    next_time - 1 > time + $most AS too_long
  FROM $periods
)
WINDOW everyone AS (PARTITION BY person)
QUALIFY coalesce(time <= censored_after, true) AND coalesce(time > history_after, true)
