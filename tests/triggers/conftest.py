import pytest

from tests.forms import FORMS, site_for
from tests.triggers.billing import TABLES


@pytest.fixture(params=FORMS)
def site(request):
    """Every test here runs against each form."""
    return site_for(request.param, request)


@pytest.fixture
def billing(site):
    site.run(TABLES)
    return site
