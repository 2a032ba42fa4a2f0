"""Private: SRML as Schematron, and Schematron as SRML."""
