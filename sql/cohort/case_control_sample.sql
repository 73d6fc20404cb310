-- Case-control sample of each period's risk set.
-- One row: a kept person-period, with the weight that makes the sample stand for the risk set.
SELECT person, time, 1e0 AS sampling_weight
FROM $periods
JOIN $quotas USING (time)
WHERE $case OR censored OR whole
UNION ALL
SELECT person, time, draws * CAST(controls AS DOUBLE) / sum(draws) OVER (PARTITION BY time)
FROM $controls
JOIN $quotas USING (time)
