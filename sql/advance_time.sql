-- Each person's first row, repeated with only time advanced.
-- One row: a person in one period. A person's rows are together, in the order of time.
SELECT * EXCLUDE (time), unnest(generate_series(1, $horizon)) AS time
FROM (SELECT * FROM $periods WHERE time = 1)
