"""Expressions, history functions and formulas, as syntax trees. It runs no query."""
