-- Each person's first row, repeated with only time advanced.
-- One row: a person in one period. A person's rows are together, in the order of time.
SELECT * EXCLUDE (time), unnest(range(1, $horizon + 1)) AS time
FROM (SELECT * FROM $periods WHERE $condition)
