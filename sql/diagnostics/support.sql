-- How long people's observed values agreed with each intervention (`arm`).
-- One row: the people of a group who followed an arm through exactly `periods` periods, with one
-- `answer`: 0 if a dynamic rule never asked them to act, 1 if they did not act, and 2 if they did.
WITH followed AS (
  SELECT
    $group AS group_number,
    $values
  FROM $periods AS periods
  WHERE time >= 1
  GROUP BY person
),
by_arm AS (
  SELECT
    group_number, arm,
    $of_arm
  FROM followed
  CROSS JOIN (SELECT unnest([$arms]) AS arm) AS arms
)
SELECT group_number, arm, periods, answer, count(*) AS people
FROM by_arm
GROUP BY group_number, arm, periods, answer
