-- Everyone at risk in each period up to the horizon, and their history before the first.
-- One row: a person-period, with how it ended. A `censored` person left during the period; one who
-- `leaves` did so after it; one who `stays` has a row in the next. `lost` marks the people whose
-- leaving a censoring model describes.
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
