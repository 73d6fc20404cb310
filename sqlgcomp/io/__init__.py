"""Files, frames and tables, as typed columns. It knows no epidemiology."""
