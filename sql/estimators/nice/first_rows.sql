-- What simulation needs of the data.
-- One row: a person's first period of follow-up, with what it remembers of their history.
SELECT
  person,
  unit,
  $values
FROM $periods
WHERE $condition
