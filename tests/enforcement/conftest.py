import pytest

from tests.forms import FORMS, site_for


@pytest.fixture(params=FORMS)
def site(request):
    """Every test here runs against each form."""
    return site_for(request.param, request)
