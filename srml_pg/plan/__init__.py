"""Private: rules bound to a catalog: links, what each rule reads, and the order of work."""
