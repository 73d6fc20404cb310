"""The population that [target] standardises to. Start at building.py."""
