"""The `srml-pg` command."""
