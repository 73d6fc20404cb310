-- Which columns change within a person.
-- One row: the whole cohort, with the number of people in whom each column changes.
SELECT
  $counts
FROM (
  SELECT
    $changes
  FROM $periods
  WHERE $rows
  GROUP BY person
)
