"""SQLAlchemy sessions that show corrected values. Needs the `sqlalchemy` extra."""

from srml_pg.client.sqlalchemy import track_corrections

__all__ = ["track_corrections"]
