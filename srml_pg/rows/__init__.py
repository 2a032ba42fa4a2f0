"""Private: the mini-DOM, and the evaluator on rows."""
