-- One row: a draw to be made from a period's controls.
SELECT time, controls, unnest(range(0, wanted)) AS ticket FROM $quotas WHERE NOT whole
