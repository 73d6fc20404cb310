-- Each person's spells in order.
-- One row: a spell, with when the next one starts and how the person's last one ends.
SELECT
  *,
  row_number() OVER in_order AS place,
  lead(spell_entry) OVER in_order AS next_entry,
  first_value(spell_entry) OVER spells AS first_entry,
  $final
FROM (SELECT *, $entry AS spell_entry, $exit AS spell_exit FROM $spells)
WINDOW in_order AS (PARTITION BY person ORDER BY spell_entry, spell_exit), spells AS (
  PARTITION BY person ORDER BY spell_entry, spell_exit
  ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
)
