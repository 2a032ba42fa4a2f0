"""The runner must catch a page that is wrong."""

import pytest

from tests.forms import site_for
from tests.manual.pages import check, examples_of, run_page

TABLE = " a | b \n---+---\n 1 | x\n\n"
ERROR = "ERROR:  no good\nDETAIL:  [1]\nHINT:  Try again.\n"


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        (None, TABLE),
        (" a | b\n---+---\n 1 | x\n(1 row)\n", TABLE),
        ("ERROR:  no\n        good\n", ERROR),
        ("ERROR:  no ...\nHINT:  Try again.\n", ERROR),
    ],
)
def test_what_a_page_may_leave_out(shown, printed):
    check(shown, printed)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        (None, ERROR),
        (None, "WARNING:  careful\n"),
        (None, "invalid command \\oops\n"),
        (TABLE.replace("1", "2"), TABLE),
        (TABLE, TABLE + " 2 | y\n"),
        (TABLE, TABLE + ERROR),
        ("ERROR:  no good\n", ""),
        ("ERROR:  no good\nDETAIL:  [2]\n", ERROR),
        ("ERROR:  ...\n", ERROR + ERROR),
    ],
)
def test_what_it_may_not(shown, printed):
    with pytest.raises(AssertionError, match="psql says"):
        check(shown, printed)


def test_which_blocks_run():
    page = (
        "# One\n```sh\n# no heading\n```\n```sql skip\nA\n```\n```sql\nB\n```\n\n```text\nb\n```\n"
        "## Two\n- In a list:\n  ```sql\n  C\n  ```\nProse.\n```text\nnot C's\n```\n"
    )
    found = [(e.line, e.heading, e.text, e.shown) for e in examples_of(page)]
    assert found == [(8, "One", "B", "b\n"), (17, "Two", "C", None)]


def test_blocks_share_a_session_and_a_failure_names_its_line(tmp_path, request, pg_bin):
    page = tmp_path / "page.md"
    page.write_text(
        "```sql\nCREATE TEMP TABLE t AS SELECT 0 AS n\n```\n```sql\nSELECT 1 / n FROM t\n```\n"
    )
    with pytest.raises(AssertionError, match="division by zero") as caught:
        run_page(page, site_for("compiled", request), pg_bin)
    assert caught.value.__notes__ == ["in the block at page.md:4"]
