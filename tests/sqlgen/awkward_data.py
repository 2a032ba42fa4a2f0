"""Related tables with a column of every type, and rows of the values that break translations."""

from srml_pg.plan.quoting import literal

SPECIAL = ["NaN", "Infinity", "-Infinity"]
TEXTS = [
    *["", " ", "a", "A", "b", "ab", "abc", "a b", " a\t b\n", "é", "É", "ß", "😀", "a'b\\", "%_"],
    *["red", "1", "01", "2", " 2 ", "2.50", "-1e2", "1e999", "NaN", "true", "0", "ΟΔΟΣ. Σ", "İﬁ"],
    *["2024-02-29", "2023-02-29", "2024-03-10T01:30:00+02:00", "2024-03-10 10:00", "10:00:00Z"],
    *["A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11", "0044-03-15 BC", "23:30:00-01:00"],
]
SHORT_TEXTS = ["", "a", "A", "a ", " a", "ab", "abcd", "1", "2", "é", "red"]
MOMENTS = [
    *["2024-02-29 00:00", "2024-03-10 01:30:00.5", "2024-03-10 10:00", "1999-12-31 23:59:59.995"],
    *["0001-01-01 00:00", "9999-12-31 23:59:59.99", "0044-03-15 12:00 BC", "infinity", "-infinity"],
    *["4714-11-24 00:00 BC", "294276-12-31 23:59:59.987654"],
]
SMALL = ["0", "1", "2", "-1", "3", "100"]

# Each column's type, its sort, and the values that it is given.
COLUMNS = {
    "i2": ("smallint", "number", [*SMALL, "32767", "-32768"]),
    "i4": ("integer", "number", [*SMALL, "7", "2147483647", "-2147483648"]),
    "i8": ("bigint", "number", [*SMALL, "9223372036854775807", "-9223372036854775808"]),
    "n": (
        "numeric",
        "number",
        [*SMALL, "2.50", "-0.5", "0.005", "9999.995", "1e-21", "5e-21", "1e30", "1e39", *SPECIAL],
    ),
    "n2": ("numeric(6, 2)", "number", [*SMALL, "0.05", "-2.5", "9999.99", "NaN"]),
    "tens": ("numeric(4, -1)", "number", ["0", "10", "-20", "99990", "NaN"]),
    "f4": ("real", "number", [*SMALL, "0.15", "1.0000001", "3.4028235e38", "1e-45", *SPECIAL]),
    "f8": (
        "float8",
        "number",
        [*SMALL, "-0", "0.1", "2.5", "1.0000000000001", "1e23", "1.797e308", "5e-324", *SPECIAL],
    ),
    "cash": ("money", "number", [*SMALL, "2.50", "92233720368547758.07"]),
    "pct": ("percentage", "number", [*SMALL, "12.5"]),
    "t": ("text", "text", TEXTS),
    "folded": ("text COLLATE any_case", "text", TEXTS),
    "local": ("text COLLATE english", "text", TEXTS),
    "v4": ("varchar(4)", "text", SHORT_TEXTS),
    "c4": ("char(4)", "text", SHORT_TEXTS),
    "hue": ("colour", "text", ["red", "a", "B"]),
    "doc": ("jsonb", "text", ["1", "true", '"a"', "null", '{"a": [1.0]}']),
    "flag": ("boolean", "boolean", ["true", "false"]),
    "uid": ("uuid", "uuid", ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11", "0" * 32]),
    "day": (
        "date",
        "moment",
        [
            *["2024-02-29", "2024-03-10", "0001-01-01", "9999-12-31", "0044-03-15 BC"],
            *["infinity", "-infinity", "5874897-12-31", "4714-11-24 BC"],
        ],
    ),
    "stamp": ("timestamp(2)", "moment", MOMENTS),
    "zoned": ("timestamptz", "moment", [m.replace(" BC", "+00 BC") for m in MOMENTS]),
    "clock": ("time(1)", "time", ["00:00", "10:00", "10:00:00.5", "23:59:59.9", "24:00"]),
}
HUGE = ["9" * 131072 + ".5", "-1e1000", "1e-16383", "0." + "3" * 1001]
"""Numbers that SQL is unsure about."""

# Each table's number of rows, and its parents.
TABLES = {
    "shop": (3, ()),
    "product": (4, ()),
    "sale": (14, ("shop",)),
    "line": (40, ("sale", "product")),
    "part": (30, ("line",)),
}

TYPES = """
CREATE DOMAIN percentage AS numeric(5, 1);
CREATE TYPE colour AS ENUM ('red', 'a', 'B');
"""
COLLATIONS = """
CREATE COLLATION any_case (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
CREATE COLLATION english (provider = icu, locale = 'en');
"""
COLLATIONS_WITHOUT_ICU = """
CREATE COLLATION any_case FROM pg_unicode_fast; CREATE COLLATION english FROM pg_c_utf8;
"""


def create_tables(conn):
    columns = ", ".join(f"{name} {declared}" for name, (declared, _, _) in COLUMNS.items())
    has_icu = conn.execute("SELECT FROM pg_collation WHERE collname = 'en-x-icu'").rowcount
    conn.execute(TYPES + (COLLATIONS if has_icu else COLLATIONS_WITHOUT_ICU))
    for table, (_, parents) in TABLES.items():
        links = "".join(f"{parent}_id integer REFERENCES {parent}, " for parent in parents)
        conn.execute(f"CREATE TABLE {table} (id integer PRIMARY KEY, {links}{columns})")
        for parent in parents:
            conn.execute(f"CREATE INDEX ON {table} ({parent}_id)")


def random_value(rng, column, tame=False, huge=True):
    """An SQL constant. Tame rows, with few NULLs and no extremes, let rules get to their end."""
    values = COLUMNS[column][2]
    if rng.random() < (0.05 if tame else 0.2):
        return "NULL"
    if huge and column == "n" and not tame and rng.random() < 0.05:
        return literal(rng.choice(HUGE))
    return literal(rng.choice(values[: max(2, len(values) // 2)] if tame else values))


def random_row(rng, table, number, huge=True):
    """The constants of one row, by column."""
    tame = rng.random() < 0.6
    row = {"id": str(number)}
    for parent in TABLES[table][1]:
        row[f"{parent}_id"] = (
            str(rng.randint(1, TABLES[parent][0])) if rng.random() < 0.9 else "NULL"
        )
    return row | {column: random_value(rng, column, tame, huge) for column in COLUMNS}


def fill_tables(conn, rng, huge=True):
    with conn.transaction():
        conn.execute("SET LOCAL TimeZone = 'UTC'")
        conn.execute(f"TRUNCATE {', '.join(TABLES)}")
        for table, (count, _) in TABLES.items():
            numbers = rng.sample(range(1, count + 1), count)  # Stored order is not key order.
            rows = (", ".join(random_row(rng, table, n, huge).values()) for n in numbers)
            conn.execute(f"INSERT INTO {table} VALUES ({'), ('.join(rows)})")
