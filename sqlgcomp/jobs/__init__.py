"""Runs that keep their results on disk, and that can be killed and resumed."""
