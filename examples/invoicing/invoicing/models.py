"""The tables. They hold no business logic: that is in the newest file under rules/."""

from decimal import Decimal
from typing import Annotated

from sqlalchemy import ForeignKey, Numeric, Text, false
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column, relationship

Key = Annotated[int, mapped_column(primary_key=True)]
Name = Annotated[str, mapped_column(Text)]
Money = Annotated[Decimal, mapped_column(Numeric(12, 2))]


class Base(DeclarativeBase):
    pass


class Customer(Base):
    __tablename__ = "customer"

    id: Mapped[Key]
    name: Mapped[Name]
    credit_limit: Mapped[Money]
    balance: Mapped[Money]  # Set by a rule.

    invoices: Mapped[list["Invoice"]] = relationship(back_populates="customer")


class Product(Base):
    __tablename__ = "product"

    id: Mapped[Key]
    name: Mapped[Name]
    price: Mapped[Money]


class Invoice(Base):
    __tablename__ = "invoice"

    id: Mapped[Key]
    customer_id: Mapped[int] = mapped_column(ForeignKey("customer.id"), index=True)
    paid: Mapped[bool] = mapped_column(server_default=false())
    total: Mapped[Money]  # Set by a rule.

    customer: Mapped[Customer] = relationship(back_populates="invoices")
    lines: Mapped[list["Line"]] = relationship(cascade="all, delete-orphan", order_by="Line.id")


class Line(Base):
    __tablename__ = "line"

    id: Mapped[Key]
    invoice_id: Mapped[int] = mapped_column(
        ForeignKey("invoice.id", ondelete="CASCADE"), index=True
    )
    product_id: Mapped[int] = mapped_column(ForeignKey("product.id"), index=True)
    qty: Mapped[int]
    unit_price: Mapped[Money]  # Set by a rule.

    product: Mapped[Product] = relationship()
