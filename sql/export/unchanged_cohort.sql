-- The cohort that the models were fitted on. Its checks ran then, so stop if its size has changed.
-- One row: a person-period.
SELECT *
FROM $periods
WHERE (
  SELECT CASE
    WHEN count(*) FILTER (WHERE time = 1) = $people AND count(*) FILTER (WHERE time >= 1) = $rows
    THEN true
    ELSE error('These are not the data that the models were fitted on. Write the script again.')
  END
  FROM $periods
)
