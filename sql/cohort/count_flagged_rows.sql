-- Count the flagged rows of eligible people, and those people, for an error or a warning.
-- One row: the whole cohort.
SELECT count(*), count(DISTINCT person) FROM $flagged WHERE person IN (SELECT id FROM $people)
