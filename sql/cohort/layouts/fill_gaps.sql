-- Each recorded row, and a copy of it for each skipped period that it is carried into.
-- One row: a person-period.
SELECT * EXCLUDE (carried_to, history_after), time > recorded_time AS skipped
FROM (
  SELECT
    * EXCLUDE (time),
    periods.time AS recorded_time,
    CAST(unnest(range(periods.time, carried_to + 1)) AS INTEGER) AS time
  FROM $periods AS periods
)
