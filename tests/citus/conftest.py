def pytest_ignore_collect(collection_path, config):
    """Only the stand-in's tests run without Citus."""
    has_cluster = config.pluginmanager.has_plugin("tests.citus.plugin")
    return (collection_path.name.startswith("test_cluster_") and not has_cluster) or None
