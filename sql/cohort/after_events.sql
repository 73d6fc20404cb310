-- Which rows come after a person's first terminal event.
-- One row: a person-period, or a spell.
SELECT
  *,
  coalesce($place > min(CASE WHEN $ends THEN $place END) OVER (PARTITION BY person), false)
    AS after_event
FROM $rows
