"""How tightly each kind of operator binds, from the loosest."""

OR, AND, COMPARISON, OTHER, SUM, PRODUCT, POWER, SIGN, UNION, PATH = range(1, 11)
"""OTHER is any operator of PostgreSQL's that has no level of its own, as in SQL."""
