-- One row: a unit in a replicate.
SELECT unit, replicate
FROM range($units) AS units(unit)
CROSS JOIN range($first, $stop) AS replicates(replicate)
