"""Each layout of the data, expanded to one row a person-period."""
