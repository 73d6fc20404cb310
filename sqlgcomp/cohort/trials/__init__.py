"""Nested trials: each eligible person-period starts a person-trial."""
