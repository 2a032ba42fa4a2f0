"""Translates bound rules and XSD types into SQL expressions.

A translation agrees exactly with the evaluator, or raises Unsupported. It never raises an error
of its own in the database. For a few extreme values it is unsure, and then counts as a failure.
A function of PostgreSQL's that a rule calls may raise, but only where the evaluator calls it too.

`checks` is the way in, `expressions` walks the tree, `terms` and `sets` are what the walk
yields, and `error_guards` explains how errors are kept from happening.
"""
