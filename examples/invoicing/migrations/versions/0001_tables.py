"""Create the tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

MONEY = sa.Numeric(12, 2)


def upgrade() -> None:
    op.create_table(
        "customer",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("credit_limit", MONEY, nullable=False),
        sa.Column("balance", MONEY, nullable=False),
    )
    op.create_table(
        "product",
        sa.Column("id", sa.Integer, primary_key=True),
        sa.Column("name", sa.Text, nullable=False),
        sa.Column("price", MONEY, nullable=False),
    )
    op.create_table(
        "invoice",
        sa.Column("id", sa.Integer, primary_key=True),
        reference("customer"),
        sa.Column("paid", sa.Boolean, nullable=False, server_default=sa.false()),
        sa.Column("total", MONEY, nullable=False),
    )
    op.create_table(
        "line",
        sa.Column("id", sa.Integer, primary_key=True),
        reference("invoice", ondelete="CASCADE"),
        reference("product"),
        sa.Column("qty", sa.Integer, nullable=False),
        sa.Column("unit_price", MONEY, nullable=False),
    )


def downgrade() -> None:
    for table in ("line", "invoice", "product", "customer"):
        op.drop_table(table)


def reference(table: str, ondelete: str | None = None) -> sa.Column[int]:
    """Indexed, because rules walk these links."""
    key = sa.ForeignKey(f"{table}.id", ondelete=ondelete)
    return sa.Column(f"{table}_id", sa.Integer, key, nullable=False, index=True)
