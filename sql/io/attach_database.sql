-- Attach a DuckDB file, read-only.
-- No rows.
ATTACH IF NOT EXISTS $file AS $catalog (READ_ONLY)
