"""Private: the only code that touches plpy."""
