-- Join records to their people. A spell is cut to start no earlier than `after` allows.
-- One row: a record, once for each id under which its person enters.
SELECT people.* EXCLUDE (key, earliest), greatest(day, earliest) AS day, last_day, value
FROM $records AS records
JOIN (SELECT $values FROM $people) AS people ON people.key = records.key
WHERE $condition
