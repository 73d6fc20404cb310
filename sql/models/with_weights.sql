-- One row: a person-period, beside its packed bootstrap weights.
SELECT * FROM $rows LEFT JOIN $weights USING (unit)
