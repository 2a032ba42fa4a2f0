"""The manual's pages, each in the forms that it is written for."""

import pytest

from tests.forms import FORMS, site_for
from tests.manual.pages import ROOT, run_page

PAGES = {
    "README.md": ["extension"],
    "docs/tutorial.md": ["extension"],
    "docs/cookbook.md": FORMS,
}


@pytest.mark.parametrize(("page", "form"), [(p, form) for p in PAGES for form in PAGES[p]])
def test_the_page_shows_what_happens(page, form, request, pg_bin):
    run_page(ROOT / page, site_for(form, request), pg_bin, load_calls="cookbook" in page)
