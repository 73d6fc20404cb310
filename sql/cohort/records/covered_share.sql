-- The share of a window's days that eras cover: those covered up to its last day, less those
-- covered before it opens.
-- One row: a person-period whose window has a covered day.
WITH eras AS MATERIALIZED $eras
SELECT number, time, days / width AS value
FROM (
  SELECT
    windows.number,
    time,
    closes - opens AS width,
    latest.earlier_days + least(closes, latest.ends) - latest.starts + 1
      - coalesce(past.earlier_days + least(opens, past.ends) - past.starts + 1, 0) AS days
  FROM $windows AS windows
  ASOF JOIN eras AS latest ON latest.number = windows.number AND closes >= latest.starts
  ASOF LEFT JOIN eras AS past ON past.number = windows.number AND opens >= past.starts
)
WHERE days > 0
