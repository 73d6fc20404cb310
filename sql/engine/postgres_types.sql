-- PostgreSQL's types of text that do not compare as text does.
-- One row: an enum, with its labels in their order, or citext, which ignores letter case.
SELECT
  oid,
  ARRAY(SELECT enumlabel::text FROM pg_enum WHERE enumtypid = pg_type.oid ORDER BY enumsortorder),
  typname = 'citext'
FROM pg_type
WHERE typtype = 'e' OR typname = 'citext'
