-- Every unit of resampling in every replicate, to draw its bootstrap weight.
-- One row: a person or cluster in a replicate.
SELECT unit, replicate
FROM range($first_unit, $units) AS units(unit)
CROSS JOIN range($first, $stop) AS replicates(replicate)
