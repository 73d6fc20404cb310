"""SQL for the DuckDB CLI: a fitted analysis as one script, and the data steps as macros."""
