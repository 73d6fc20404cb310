-- The size of each period's risk set, and how its people left it.
-- One row: a period. These count rows; weights play no part.
SELECT
  time,
  count(*) AS at_risk,
  count(*) FILTER (WHERE $case) AS events,
  count(*) FILTER (WHERE competes) AS competing,
  count(*) FILTER (WHERE censored) AS left_during,
  count(*) FILTER (WHERE leaves) AS left_after
FROM $periods
WHERE time >= 1
GROUP BY time
ORDER BY time
