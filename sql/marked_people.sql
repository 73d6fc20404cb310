-- How many of some marked people are eligible.
-- One row: the whole cohort.
SELECT count(*) FROM $people WHERE id IN (SELECT person FROM $marks)
