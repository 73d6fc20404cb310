CREATE OR REPLACE MACRO $name(
  $parameters
) AS TABLE
WITH
$parts
$result;
