-- How many of some marked person-periods the cohort keeps, and how many people they belong to.
-- One row: the whole cohort.
SELECT count(*), count(DISTINCT people.number)
FROM $marks AS marks
JOIN $people AS people ON people.id = marks.person
JOIN $periods AS periods ON periods.person = people.number AND periods.time = marks.time
WHERE $condition
