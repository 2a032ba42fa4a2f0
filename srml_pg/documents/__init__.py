"""Private: lxml trees as nodes."""
