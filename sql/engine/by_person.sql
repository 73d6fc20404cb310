-- Rows in the order of people, so that no person's rows are parted between machines.
-- One row: a person-period.
$rows
ORDER BY person
