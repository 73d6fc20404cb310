-- The distinct people or clusters, with the columns that sql/cohort/people.sql reads.
-- One row: an id.
SELECT DISTINCT person AS id, 1 AS eligibility, NULL AS cluster, false AS lost, 1e0 AS weight
FROM $relation
