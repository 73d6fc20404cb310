-- The rows of the case-control sample, with all their columns and their sampling weight.
-- One row: a person-period that sampling kept.
SELECT * FROM $periods JOIN $sample USING (person, time)
