"""Private: rules bound to a catalog, and the SQL generated from them."""
