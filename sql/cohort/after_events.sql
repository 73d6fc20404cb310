-- Mark the rows that come after a person's first terminal event.
-- One row: a person-period, or a spell.
SELECT
  *,
  coalesce($time > min(CASE WHEN $event THEN $time END) OVER (PARTITION BY person), false)
    AS after_event
FROM $rows
