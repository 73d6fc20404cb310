-- Count the flagged person-periods that the cohort keeps, and their people, for a warning.
-- One row: the whole cohort.
SELECT count(*), count(DISTINCT people.number)
FROM $flagged AS flagged
JOIN $people AS people ON people.id = flagged.person
JOIN $periods AS periods ON periods.person = people.number AND periods.time = flagged.time
WHERE $kept
