-- Late entry in the wide layout: leave out the empty periods before a person's first value.
-- One row: a person-period.
SELECT *
FROM $periods
QUALIFY time >= coalesce(min(CASE WHEN $visit THEN time END) OVER (PARTITION BY person), 1)
