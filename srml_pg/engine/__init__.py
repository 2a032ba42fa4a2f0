"""Private: what a rule means, over any tree of nodes."""
