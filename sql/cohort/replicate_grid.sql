-- One row: a unit in a replicate.
SELECT unit, replicate
FROM range($first_unit, $units) AS units(unit)
CROSS JOIN range($first, $stop) AS replicates(replicate)
