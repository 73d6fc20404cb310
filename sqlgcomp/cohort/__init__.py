"""From typed tables to checked person-periods, risk sets and samples. Start at building.py."""
