-- How many of some marked rows are eligible people's, and how many people those are.
-- One row: the whole cohort.
SELECT count(*), count(DISTINCT person) FROM $marks WHERE person IN (SELECT id FROM $people)
