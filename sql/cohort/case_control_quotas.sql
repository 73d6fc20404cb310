-- How many controls case-control sampling draws from each period's risk set.
-- One row: a period. It is kept `whole` if it has no cases, or no more controls than are wanted.
SELECT *, wanted = 0 OR wanted >= controls AS whole
FROM (
  SELECT
    time,
    count(*) FILTER (WHERE NOT ($case OR censored)) AS controls,
    CAST(ceil($ratio * count(*) FILTER (WHERE $case) - 1e-9) AS BIGINT) AS wanted
  FROM $periods
  WHERE time >= 1
  GROUP BY time
)
