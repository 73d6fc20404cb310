-- One row: a simulated person-period, with its replicate's coefficients.
SELECT * FROM $rows JOIN coefficients USING (replicate)
