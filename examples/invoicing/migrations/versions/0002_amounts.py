"""Keep prices, totals and balances, and hold customers to their credit limit."""

from invoicing import rulesets

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    rulesets.install()
    rulesets.load("0002.xml")


def downgrade() -> None:
    rulesets.remove()
