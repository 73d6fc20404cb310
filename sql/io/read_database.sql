-- Make the tables of a DuckDB file readable, and no more than that.
-- No rows.
ATTACH IF NOT EXISTS $file AS $catalog (READ_ONLY)
