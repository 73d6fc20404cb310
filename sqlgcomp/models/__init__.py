"""A study's models, bound to their rows and fitted."""
