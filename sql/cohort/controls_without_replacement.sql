-- The controls with the smallest lottery numbers in each period.
-- One row: a drawn control.
SELECT person, time, 1 AS draws
FROM $lottery
JOIN $quotas USING (time)
-- Only the smallest numbers can win, so sort those alone. The margin is ten standard deviations.
WHERE NOT ($case OR censored OR whole) AND $uniform * controls < wanted + 10 * sqrt(wanted) + 100
QUALIFY row_number() OVER (PARTITION BY time ORDER BY $uniform, person) <= wanted
