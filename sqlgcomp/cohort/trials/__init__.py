"""Nested trials: each eligible person-period starts a person-trial (Hernán and Robins 2016)."""
