"""Files, frames and tables, read as typed columns. It knows no epidemiology."""
