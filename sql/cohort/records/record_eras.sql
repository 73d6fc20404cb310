-- Join each person's spells that overlap or adjoin into eras of continuous exposure.
-- One row: an era, with the number of days that the person's earlier eras cover.
WITH spells AS (
  SELECT number, $day AS starts, $last_day AS ends FROM $records WHERE $in_reach
), opened AS (
  SELECT
    *,
    coalesce(starts > 1 + max(ends) OVER (
      PARTITION BY number ORDER BY starts RANGE BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ), true) AS opens_an_era
  FROM spells
), eras AS (
  SELECT number, era AS starts, max(ends) AS ends
  FROM (
    SELECT
      number,
      ends,
      max(CASE WHEN opens_an_era THEN starts END) OVER (PARTITION BY number ORDER BY starts) AS era
    FROM opened
  )
  GROUP BY number, era
)
SELECT
  *,
  CAST(sum(ends - starts + 1) OVER (PARTITION BY number ORDER BY starts) AS BIGINT)
    - (ends - starts + 1) AS earlier_days
FROM eras
