-- How long people's observed values agreed with each intervention (`arm`).
-- One row: the people of a group who followed an arm through exactly `periods` periods. Under
-- minus a dynamic arm, `periods` says instead whether it asked them to act, and whether they did.
WITH followed AS (
  SELECT
    $group AS group_number,
    $courses
  FROM $periods AS periods
  WHERE time >= 1
  GROUP BY person
),
courses AS (
  SELECT group_number, arm, $of_arm AS periods
  FROM followed
  CROSS JOIN (SELECT unnest([$arms]) AS arm) AS arms
)
SELECT group_number, arm, periods, count(*) AS people
FROM courses
GROUP BY group_number, arm, periods
