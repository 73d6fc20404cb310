-- The window of each period: the days after `opens`, up to and including `closes`.
-- One row: a person-period. Days are numbered from 1970; a scale of numbers is cut into ticks.
SELECT number, CAST(time AS INTEGER) AS time, $days FROM $periods
