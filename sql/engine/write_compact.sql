-- A table too large for memory, as a compressed file. A column of few values is coded; trying a
-- larger dictionary on the others would double the time.
-- One row: a row of the table.
COPY (FROM $rows) TO $file (
  FORMAT parquet, WRITE_BLOOM_FILTER false, DICTIONARY_SIZE_LIMIT 256, PRESERVE_ORDER false,
  ROW_GROUP_SIZE $group_rows
)
