"""`pytest -p tests.citus.plugin` runs tests on a real Citus, as `make test-citus` does.

With `--site`, the tests of the compiled form get a single shard instead of a plain database:
`citus_remote` has it on a worker, and `citus_local` on the node that the client talks to.
"""

from fnmatch import fnmatchcase
from pathlib import Path

import pytest

from srml_pg.client.throwaway import ServerError
from tests.citus.cluster import citus_bin, throwaway_cluster
from tests.citus.sites import ClusterSite, SingleShardSite, clear


def pytest_addoption(parser):
    parser.addoption("--site", choices=["citus_remote", "citus_local"], default="citus_remote")


def pytest_configure():
    try:
        citus_bin()
    except ServerError as error:
        raise pytest.UsageError(str(error)) from None


def pytest_collection_modifyitems(config, items):
    lines = Path(__file__).with_name("left_out.txt").read_text().splitlines()
    patterns = [f"*{line}*" for line in lines if line and not line.startswith("#")]

    def is_wanted(item):
        if item.path.parent.name == "citus":
            return True
        form = item.callspec.params.get("site") if hasattr(item, "callspec") else None
        label = f"{config.getoption('--site')} {item.path.stem}::{item.name}"
        return form == "compiled" and not any(fnmatchcase(label, pattern) for pattern in patterns)

    config.hook.pytest_deselected(items=[item for item in items if not is_wanted(item)])
    items[:] = filter(is_wanted, items)


@pytest.fixture(scope="session")
def cluster():
    with throwaway_cluster() as started:
        yield started


@pytest.fixture
def coordinator(cluster):
    """A superuser's connection. Afterwards, all that a test has made is removed."""
    with cluster.coordinator.connect() as admin:
        yield admin
    clear(cluster)


@pytest.fixture
def citus(cluster, coordinator, connect):
    return ClusterSite(cluster, coordinator, connect)


@pytest.fixture
def citus_remote(cluster, coordinator, connect):
    return SingleShardSite(cluster, coordinator, connect, on_coordinator=False)


@pytest.fixture
def citus_local(cluster, coordinator, connect):
    return SingleShardSite(cluster, coordinator, connect, on_coordinator=True)
