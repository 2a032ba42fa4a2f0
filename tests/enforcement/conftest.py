import pytest

from tests.enforcement.billing import TABLES
from tests.forms import FORMS, site_for


@pytest.fixture(params=FORMS)
def site(request):
    """Every test here runs against each form."""
    return site_for(request.param, request)


@pytest.fixture
def billing(site):
    site.run(TABLES)
    return site
