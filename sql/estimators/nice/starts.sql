-- Systematic sampling of first rows, in a random order. Each real person is used in proportion to
-- their weight, as nearly as the count allows.
-- One row: a simulated person in a replicate. Neighbours fall in the two halves of a batch.
WITH thinned AS (
  -- A cohort many times the simulation's size is cut down first, so that it need not be sorted.
  SELECT *, least(1e0, 8e0 * quota * share) AS chance
  FROM (
    SELECT
      person, group_number, replicate, weight * copies AS weight,
      $random_order AS random_order, $share AS share, $quota AS quota, $offset AS numbered_from
    FROM $candidates
  )
  WHERE random_order < chance
),
spans AS (
  SELECT
    *,
    sum(weight / chance) OVER (
      PARTITION BY replicate, group_number
      ORDER BY random_order / chance, person ROWS UNBOUNDED PRECEDING
    ) AS reached,
    quota / sum(weight / chance) OVER (PARTITION BY replicate, group_number) AS rate
  FROM thinned
),
slots AS (
  -- The offset is no simple fraction, so that rounding never decides a slot.
  SELECT
    person, replicate, quota, numbered_from,
    unnest(range(
      CAST(floor((reached - weight / chance) * rate + 0.381966011e0) AS BIGINT),
      CAST(floor(reached * rate + 0.381966011e0) AS BIGINT)
    )) AS slot
  FROM spans
)
SELECT
  first_rows.* EXCLUDE (person, unit, weight, group_number),
  CAST(group_number AS UTINYINT) AS group_number,
  CAST(replicate AS INTEGER) AS replicate,
  numbered_from + slot AS simulated,
  CAST(slot // 2 * 2 * $batches // quota * 2 + slot % 2 * sign($batches) AS UTINYINT) AS half_batch
FROM slots
JOIN $first_rows AS first_rows USING (person)
