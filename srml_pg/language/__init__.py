"""Private: text to rule model."""
