"""Takes one invoice from its first line to its payment. Each run adds a customer of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal

from sqlalchemy import create_engine
from sqlalchemy.exc import IntegrityError
from sqlalchemy.orm import Session, sessionmaker

from invoicing.models import Customer, Invoice, Line, Product
from invoicing.settings import database_url
from srml_pg import violations_of
from srml_pg.sqlalchemy import track_corrections


@contextmanager
def step(session: Session, title: str, invoice: Invoice) -> Iterator[None]:
    """Saves the block's changes and shows the amounts, or undoes them and shows why."""
    print(title)
    try:
        with session.begin_nested():
            yield
    except IntegrityError as error:
        violations = violations_of(error)
        if not violations:
            raise  # An ordinary constraint, such as a foreign key.
        for violation in violations:
            print(f"  refused by {violation.rule}: {violation.message}")
    else:
        # Nothing here refreshes or expires: track_corrections has brought the objects up to date.
        lines = " + ".join(f"{line.qty} x {line.unit_price}" for line in invoice.lines)
        print(f"  {lines} = {invoice.total}; the customer owes {invoice.customer.balance}")


def sell(session: Session) -> None:
    desk = Product(name="Desk", price=Decimal(300))
    lamp = Product(name="Lamp", price=Decimal("45.50"))
    invoice = Invoice(customer=Customer(name="Corner Cafe", credit_limit=Decimal(1000)))

    with step(session, "Sell a desk and two lamps", invoice):
        invoice.lines = [Line(product=desk, qty=1), Line(product=lamp, qty=2)]
        session.add(invoice)

    with step(session, "Raise the price of desks, and sell another", invoice):
        desk.price = Decimal(350)
        invoice.lines.append(Line(product=desk, qty=1))

    with step(session, "Sell a third desk", invoice):
        invoice.lines.append(Line(product=desk, qty=1))

    with step(session, "Pay", invoice):
        invoice.paid = True

    with step(session, "Take the lamps off the paid invoice", invoice):
        del invoice.lines[1]


def main() -> None:
    sessions = track_corrections(sessionmaker(create_engine(database_url())))
    with sessions.begin() as session:
        sell(session)


if __name__ == "__main__":
    main()
