-- The quotas, raised to the least number of controls that each period's fits need.
-- One row: a period.
SELECT time, controls, greatest(wanted, $least) AS wanted, whole OR $least >= controls AS whole
FROM $quotas
