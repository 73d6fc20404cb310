-- The codes that a hierarchy puts under the listed ones. It must pair each code with all of its
-- ancestors, and not only with its parents.
-- One row: a code.
SELECT DISTINCT $descendant AS code
FROM $hierarchy
WHERE $is_under_a_listed_code AND $descendant IS NOT NULL
