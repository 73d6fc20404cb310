"""Connections, limits, and running and streaming named steps. It knows no epidemiology."""
