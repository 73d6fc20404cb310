-- Person-period expansion of one row a person, up to the horizon.
-- One row: a person in one period. `closing` marks the period in which follow-up ends, and
-- `partial` a person whose follow-up ends before that period does.
SELECT *, time = periods AS closing
FROM (
  SELECT *, unnest(generate_series(1, CAST(least(periods, $horizon) AS BIGINT))) AS time
  FROM (SELECT *, $periods AS periods, $partial AS partial FROM $source)
)
