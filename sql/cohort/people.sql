-- The eligible people, numbered from 0 in the order of their ids, so that nothing random depends
-- on the order of the rows or on whether ids are stored as numbers or as text.
-- One row: a person. `unit` numbers what is resampled: people, or their clusters.
SELECT
  id,
  CAST(row_number() OVER (ORDER BY $order) - 1 AS INTEGER) AS number,
  $unit AS unit,
  $exit_time AS exit_time,
  lost,
  weight
FROM (
  SELECT *, CAST(id AS VARCHAR) AS id_text, CAST(cluster AS VARCHAR) AS cluster_text
  FROM $follow_up
  WHERE eligibility = 1
)
