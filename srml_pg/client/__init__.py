"""What runs beside the server: the install script, psycopg, SQLAlchemy and Alembic."""
