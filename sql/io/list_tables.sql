-- The tables and views of an attached DuckDB file.
-- One row: the schema and name of a table or a view.
SELECT table_schema, table_name
FROM information_schema.tables
WHERE table_catalog = $catalog
ORDER BY ALL
