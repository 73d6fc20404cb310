-- Bootstrap weights in a form that can travel with the rows, to wherever those are summed.
-- One row: a person or cluster. Each entry of `drawn` is a replicate times 256, plus its copies.
SELECT unit, list(replicate * 256 + copies) AS drawn
FROM $weights
WHERE copies > 0
GROUP BY unit
