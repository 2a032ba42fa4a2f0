from tests.forms import site_for
from tests.manual.pages import ROOT, run_page


def test_the_page_shows_what_happens(request, pg_bin):
    run_page(ROOT / "docs" / "sql.md", site_for("extension", request), pg_bin)
