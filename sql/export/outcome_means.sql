-- The mean of an outcome that is read in the last period, among those who are still followed.
-- One row: an arm.
SELECT group_number, arm, state, time, events / nullif(at_risk, 0) AS estimate
FROM $counts
WHERE time = $horizon
