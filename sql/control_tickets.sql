-- One row: a draw to be made from a period's controls.
SELECT time, controls, unnest(range(wanted)) AS ticket FROM $quotas WHERE NOT whole
