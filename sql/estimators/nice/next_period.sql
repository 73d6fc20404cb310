-- One row: a simulated person under one intervention, as their next period begins.
SELECT * REPLACE (time + 1 AS time) FROM course WHERE time < $horizon
