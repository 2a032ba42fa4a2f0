"""Private: the PL/pgSQL that enforces a plan, for the extension and for the compiled form alike."""
