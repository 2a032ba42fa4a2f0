"""Private: the expression language, from text to tree and back."""
