-- One row: a person-period that case-control sampling kept.
SELECT * FROM $periods JOIN $sample USING (person, time)
