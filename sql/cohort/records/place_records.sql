-- The periods whose windows hold each record: from `enters` up to, but not including, `leaves`.
-- `enters` is the first period that starts on or after the record's day, so no period sees a record
-- that is dated after its first day.
-- One row: a record between the opening of its person's first window and the close of their last.
SELECT
  number,
  CAST(greatest($enters, $first_time) AS INTEGER) AS enters,
  CAST(least($leaves, last_time + 1) AS INTEGER) AS leaves,
  CAST($day AS $integer) AS day,
  1 AS records,
  $value AS value
FROM $records
WHERE $in_reach
