-- One period's rows, each beside values from the same person's next row.
-- One row: a person-period. The next values are missing where follow-up ends.
SELECT *
FROM (SELECT * FROM $rows WHERE $condition) AS this_period
LEFT JOIN (
  SELECT
    person AS next_person,
    $values
  FROM $periods
  WHERE time = $time + 1
) AS next_period ON next_person = person
