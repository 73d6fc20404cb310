-- The periods whose windows hold each record: from `enters` up to, but not including, `leaves`.
-- `enters` is the first period that starts on or after the record's day, so no period sees a record
-- that is dated after its first day.
-- One row: a record that some period sees.
SELECT *
FROM (
  SELECT
    number,
    CAST(least(greatest($enters, $first_time), last_time + 1) AS INTEGER) AS enters,
    CAST(greatest(least($leaves, last_time + 1), $first_time) AS INTEGER) AS leaves,
    CAST($day AS INTEGER) AS day,
    1 AS records,
    $value AS value
  FROM $records AS own
)
WHERE enters < leaves
