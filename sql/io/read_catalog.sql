-- What an attached DuckDB file holds.
-- One row: a table or a view.
SELECT table_schema, table_name
FROM information_schema.tables
WHERE table_catalog = $catalog
ORDER BY ALL
