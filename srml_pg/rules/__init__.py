"""Private: rule files to the rule model."""
