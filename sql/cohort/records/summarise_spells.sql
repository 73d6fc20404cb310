-- Summarise the spells that touch each period's window.
-- One row: a person-period whose window a spell touches.
SELECT number, time, $summary AS value FROM $cells GROUP BY number, time
