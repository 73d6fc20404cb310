-- The risk set of each period up to the horizon, and the history before time zero.
-- One row: a person-period, with how it ended:
--   event     the outcome happened
--   competes  the competing event happened
--   censored  the person left during the period, so its outcome is unknown
--   leaves    the person left after the period, without an event
--   stays     the person is at risk in the next period
-- `lost` marks the people whose leaving a censoring model describes.
SELECT
  $values,
  people.number AS person,
  people.unit,
  people.weight,
  people.lost,
  time,
  $event AS event,
  $competes AS competes,
  $censored AS censored,
  time < least(exit_time, $horizon) AS stays,
  time = exit_time AND time < $horizon AND NOT ($event OR $competes OR $censored) AS leaves
FROM $periods AS periods
JOIN $people AS people ON people.id = periods.person
WHERE time <= least(exit_time, $horizon)
