-- One row: a person in a replicate that includes them.
SELECT person, group_number, weight, replicate, copies
FROM $first_rows
JOIN $weights USING (unit)
WHERE copies > 0
