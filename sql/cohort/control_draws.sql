-- The draws to make from each period's controls, when sampling with replacement.
-- One row: a draw.
SELECT time, controls, unnest(range(0, wanted)) AS draw FROM $quotas WHERE NOT whole
