from tests.desk import billing, desk, shared_desk  # noqa: F401
