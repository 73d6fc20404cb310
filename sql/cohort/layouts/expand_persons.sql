-- Person-period expansion of one row a person, from their history up to the horizon.
-- One row: a person in one period. `closing` marks the period in which follow-up ends. Of a person,
-- `partial` says that follow-up ends before that period does, and `cut` that their data do.
-- `unseen` sets aside how follow-up ended, as their data stop too soon, and `overtaken` says that a
-- dated event came before their exit.
SELECT *, time = periods AS closing
FROM (SELECT *, unnest(range($first_time, last_time + 1)) AS time FROM $people)
