-- Person-periods with one more summary of records, filled where its window is empty.
-- One row: a person-period.
SELECT periods.*, $value
FROM $periods AS periods
LEFT JOIN (SELECT number AS whose, time AS period, value FROM $summary) AS summary
  ON summary.whose = periods.number AND summary.period = periods.time
