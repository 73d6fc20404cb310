"""Tables, and saving, loading and printing them."""
