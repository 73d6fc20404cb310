"""Figures of a result. Only this package and the report import matplotlib."""
