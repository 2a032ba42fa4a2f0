"""The part of the language page that teaches: its session runs, and its paths equal its queries."""

import re

from tests.forms import rule, site_for
from tests.manual.pages import ROOT, run_page

PAGE = (ROOT / "docs" / "language.md").read_text(encoding="utf-8").partition("## Rule files")[0]


def test_it_shows_what_happens(request, pg_bin, tmp_path):
    site = site_for("extension", request)
    (tmp_path / "language.md").write_text(PAGE, encoding="utf-8")
    run_page(tmp_path / "language.md", site, pg_bin)
    site.unload("library")
    site.run("""
        INSERT INTO member VALUES (2, 'ada@example.org', 9), (3, 'b@example.org', 9);
        INSERT INTO loan VALUES (2, 2, 7, 1, '2030-01-02'), (3, 2, 30, 5, '2030-01-01'),
                                (4, 3, 8, 2, NULL);
        ALTER TABLE member ADD answer text; ALTER TABLE loan ADD answer text""")
    compared = 0
    for table, rows in re.findall(r"In a rule on `(\w+)` \|\n(.*?)\n\n", PAGE, re.DOTALL):
        for query, path in re.findall(r"^\| `(SELECT [^`]*)`[^|]*\| `([^`]*)`", rows, re.MULTILINE):
            site.load(rule(table, "r", target="answer", value=path, mode="correct"))
            site.run("SELECT srml.repair('rules')")
            found = site.rows(f"SELECT answer, ({query})::text FROM {table}")
            assert [a for a, _ in found] == [b.removesuffix(".00") for _, b in found], path
            compared += 1
    assert compared == 5
