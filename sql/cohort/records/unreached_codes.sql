-- The codes that lie below a descendant of the listed ones, and are not paired with any of those.
-- One row: a code.
SELECT $descendant AS code
FROM $hierarchy
WHERE $is_under_a_descendant AND $descendant IS NOT NULL
EXCEPT
SELECT code FROM $descendants
