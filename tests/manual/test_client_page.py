"""The Python examples of docs/client.md, run as they are printed."""

import re

import psycopg
from alembic.migration import MigrationContext
from alembic.operations import Operations
from sqlalchemy import create_engine, text

from tests.manual.pages import ROOT


def test_the_examples(bare_db, monkeypatch, capsys):
    page = (ROOT / "docs/client.md").read_text()
    examples = re.findall(r"(?s)```python\n(.*?)```", page)
    with_psycopg, with_a_form, with_sqlalchemy, with_alembic = examples
    monkeypatch.chdir(ROOT)
    bare_db.execute((ROOT / "examples/bookstore/schema.sql").read_text())
    bare_db.execute("""INSERT INTO cart VALUES (1);
                       INSERT INTO book (cart_id, title, cover, qty, price, total)
                       VALUES (1, 'Tides', 'paperback', 2, 8, 16)""")
    engine = create_engine("postgresql+psycopg://", creator=lambda: psycopg.connect(dsn))
    dsn = bare_db.info.dsn
    names = {"dsn": dsn, "engine": engine}

    exec(with_psycopg, names)
    assert capsys.readouterr().out.endswith("{'id': 1} 1625 16\n")

    exec(with_a_form, names)
    assert capsys.readouterr().out == "total ['16']\n"

    exec(with_sqlalchemy, names)
    with names["Session"]() as session:
        assert session.scalar(text("SELECT total FROM book")) == 16

    exec(with_alembic, names)
    for step, installed in (("downgrade", False), ("upgrade", True)):
        with engine.begin() as conn, Operations.context(MigrationContext.configure(conn)):
            names[step]()
        present = bare_db.execute("SELECT to_regclass('srml.rulesets') IS NOT NULL").fetchone()
        assert present == (installed,)
    engine.dispose()
