-- The codes that lie below a descendant of the listed ones, and are not paired with any of those.
-- One row: a code.
SELECT $descendant AS code FROM $hierarchy WHERE $is_under_a_descendant
EXCEPT
SELECT code FROM $descendants
