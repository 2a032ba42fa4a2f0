import random

import pytest
from agreement import Bench
from awkward_data import create_tables, fill_tables

from tests.conftest import fresh_database


@pytest.fixture(scope="module")
def bench(request):
    """The awkward tables, filled, on the server that a parameter names, else the installed one."""
    server = request.getfixturevalue(getattr(request, "param", "pg_server"))
    with fresh_database(server) as conn:
        create_tables(conn)
        fill_tables(conn, random.Random(1))
        yield Bench(conn)
