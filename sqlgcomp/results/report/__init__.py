"""A saved result as one self-contained HTML page."""
