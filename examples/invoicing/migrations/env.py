from alembic import context
from sqlalchemy import NullPool, create_engine

from invoicing.models import Base
from invoicing.settings import database_url


def include_name(name: str | None, kind: str, parents: object) -> bool:
    """Compiled rules keep tables of their own, which autogenerate would offer to drop."""
    return not (kind == "table" and name and name.startswith("srml_"))


def migrate(**options: object) -> None:
    context.configure(target_metadata=Base.metadata, include_name=include_name, **options)
    with context.begin_transaction():
        context.run_migrations()


if context.is_offline_mode():
    migrate(url=database_url(), literal_binds=True)
else:
    with create_engine(database_url(), poolclass=NullPool).connect() as connection:
        migrate(connection=connection)
