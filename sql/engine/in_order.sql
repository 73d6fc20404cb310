-- Rows in a fixed order. Replicates are summed partly in single precision, whose rounding would
-- otherwise show how the data were sorted, and how many threads read them.
-- One row: a person-period.
$rows
ORDER BY person, time
