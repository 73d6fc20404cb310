-- In how many of the imputed copies each person appears.
-- One row: a person.
SELECT person, count(DISTINCT imputed_copy) AS copies
FROM (SELECT $person AS person, $copy AS imputed_copy FROM $source)
GROUP BY person
