-- Exact bootstrap weights: each replicate draws as many units as there are, with replacement.
-- One row: a person or cluster that a replicate drew, and how many times.
SELECT replicate, CAST(least(floor($uniform * $units), $units - 1) AS BIGINT) AS unit,
  CAST(count(*) AS UTINYINT) AS copies
FROM $draws
GROUP BY 1, 2
ORDER BY 2
