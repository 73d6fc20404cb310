-- The first or last date of each person's records.
-- One row: a person.
SELECT people.*, dates.* EXCLUDE (person)
FROM $people AS people
LEFT JOIN (SELECT person, $summary FROM $records GROUP BY person) AS dates
  ON dates.person = people.person
