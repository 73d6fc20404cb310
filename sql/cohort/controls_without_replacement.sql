-- A simple random sample of each period's controls: those with the smallest random numbers.
-- One row: a drawn control.
SELECT person, time, 1 AS draws
FROM $randomised
JOIN $quotas USING (time)
-- Only the smallest numbers can be drawn, so sort those alone, with a margin of ten standard
-- deviations.
WHERE NOT ($case OR censored OR whole) AND $uniform * controls < wanted + 10 * sqrt(wanted) + 100
QUALIFY row_number() OVER (PARTITION BY time ORDER BY $uniform, person) <= wanted
