-- The person-period table under the study's own names.
-- One row: a person-period, history included.
SELECT
  $values
FROM $periods AS periods
JOIN (SELECT number, id FROM $people) AS people ON people.number = periods.person
ORDER BY periods.person, periods.time
