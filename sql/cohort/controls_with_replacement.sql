-- Independent draws from each period's controls.
-- One row: a drawn control, and how many times it was drawn.
SELECT person, time, count(*) AS draws
FROM (SELECT time, CAST(floor($uniform * controls) AS BIGINT) + 1 AS place FROM $randomised)
JOIN (
  SELECT person, time, row_number() OVER (PARTITION BY time ORDER BY person) AS place
  FROM $periods
  WHERE time >= 1 AND NOT ($case OR censored)
) USING (time, place)
GROUP BY person, time
