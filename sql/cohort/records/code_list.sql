-- A list of codes whose first line may be a code and not a header.
-- One row: a code.
SELECT code FROM $codes UNION ALL SELECT $first_line
