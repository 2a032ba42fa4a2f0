"""What the environment decides."""

import os


def database_url() -> str:
    """Without DATABASE_URL, libpq's own variables (PGHOST, PGDATABASE, ...) apply."""
    return os.environ.get("DATABASE_URL", "postgresql+psycopg://")


def compiled() -> bool:
    """Whether the rules go in as plain SQL triggers, for a server without PL/Python."""
    return os.environ.get("INVOICING_COMPILED") == "1"
