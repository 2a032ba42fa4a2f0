"""Freeze paid invoices and their lines."""

from invoicing import rulesets

revision = "0003"
down_revision = "0002"


def upgrade() -> None:
    rulesets.load("0003.xml")


def downgrade() -> None:
    rulesets.load("0002.xml")
