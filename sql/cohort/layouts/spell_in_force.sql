-- The values of the spell that is in force when each period starts. History takes the first spell.
-- One row: a person-period.
SELECT periods.* EXCLUDE ($columns), spells.* EXCLUDE (person, first_time)
FROM $periods AS periods
ASOF JOIN (
  SELECT person, $first_time AS first_time, $columns
  FROM $spells
  QUALIFY place = max(place) OVER (PARTITION BY person, first_time)
) AS spells ON spells.person = periods.person AND greatest(periods.time, 1) >= spells.first_time
