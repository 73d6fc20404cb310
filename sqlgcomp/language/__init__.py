"""Expressions, history functions and formulas, as syntax trees. Nothing here runs a query."""
