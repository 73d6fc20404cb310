-- Relations that have the same columns, one below another.
-- One row: a row of any of them.
$parts
