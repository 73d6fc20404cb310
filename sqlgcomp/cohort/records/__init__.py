"""From tables of dated records to a date for each person, or a value in each period."""
