"""Private: XSD components, declarations, simple types and patterns."""
