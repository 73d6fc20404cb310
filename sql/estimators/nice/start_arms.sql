-- One row: a simulated person under one intervention, as the first period begins.
SELECT *, 1 AS time
FROM (SELECT * FROM $starts WHERE $condition)
CROSS JOIN (SELECT CAST(place AS SMALLINT) AS arm FROM range(0, $arms) AS places(place))
