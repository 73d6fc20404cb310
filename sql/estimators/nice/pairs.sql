-- The real people whom the sandwich simulates, each in pairs of independent runs. Someone whose
-- weight earns less than one pair is taken with that `chance`, and then stands for those left out.
-- One row: a pair.
WITH chosen AS (
  SELECT *, least(earned, 1e0) AS chance, greatest(floor(earned + 0.5e0), 1e0) AS pairs
  FROM (SELECT person, unit, group_number, weight, $earned AS earned, $uniform AS draw FROM $candidates)
  WHERE draw < earned
),
slots AS (
  SELECT
    person, unit, group_number, chance, weight / chance / pairs AS weight,
    unnest(range(0, CAST(pairs AS BIGINT))) AS slot
  FROM chosen
)
SELECT
  row_number() OVER (ORDER BY group_number, person, slot) - 1 AS pair,
  person, unit, group_number, chance, weight
FROM slots
