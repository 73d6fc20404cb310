-- Poisson(1) bootstrap weights. A replicate is a weight for each unit, never a copy of the data.
-- One row: a person or cluster in a replicate, and how many times it counts there.
SELECT replicate, unit, CAST($copies AS UTINYINT) AS copies
FROM $draws
