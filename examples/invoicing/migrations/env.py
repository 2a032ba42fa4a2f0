from alembic import context
from sqlalchemy import NullPool, create_engine

import srml_pg.alembic  # noqa: F401  (Keeps autogenerate from dropping srml's tables.)
from invoicing.models import Base
from invoicing.settings import database_url


def migrate(**options: object) -> None:
    context.configure(target_metadata=Base.metadata, **options)
    with context.begin_transaction():
        context.run_migrations()


if context.is_offline_mode():
    migrate(url=database_url(), literal_binds=True)
else:
    with create_engine(database_url(), poolclass=NullPool).connect() as connection:
        migrate(connection=connection)
