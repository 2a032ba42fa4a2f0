"""Private: XPath's own meaning, which Schematron's expressions keep.

Nothing here is imported until a rule set has Schematron in it.
"""
