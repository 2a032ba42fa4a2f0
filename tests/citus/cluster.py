"""A throwaway Citus cluster, from a PostgreSQL installation that has Citus."""

import os
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from psycopg.sql import SQL, Literal

from srml_pg.client.binaries import extension_directory, server_with_plpython
from srml_pg.client.throwaway import Server, ServerError, throwaway_server

_SETTINGS = {
    "shared_preload_libraries": "citus",
    "citus.enable_statistics_collection": "off",
    "citus.node_conninfo": "sslmode=disable",
    "citus.shard_count": "4",
    "citus.distributed_deadlock_detection_factor": "1.1",
    "deadlock_timeout": "300ms",
    "max_prepared_transactions": "100",
    "max_worker_processes": "24",
    "wal_level": "logical",
}


@dataclass(frozen=True)
class Cluster:
    coordinator: Server
    workers: tuple[Server, ...]


def citus_bin():
    """The directory that CITUS_BIN names, or else the installed PostgreSQL's."""
    named = os.environ.get("CITUS_BIN")
    bin_dir = Path(named) if named else server_with_plpython()
    has_config = bin_dir and (bin_dir / "pg_config").exists()
    if not (has_config and (extension_directory(bin_dir / "pg_config") / "citus.control").exists()):
        raise ServerError(
            f"Citus is not installed in the PostgreSQL of {bin_dir}."
            " Set CITUS_BIN to the bin directory of one that has it."
        )
    return bin_dir


@contextmanager
def node(settings=None):
    """A server with Citus, which has joined no cluster. It listens on a private socket only."""
    with throwaway_server(citus_bin(), _SETTINGS | (settings or {})) as server:
        with server.connect() as conn:
            # A node also connects to itself, by default at localhost, where it is not listening.
            conn.execute(
                SQL("ALTER SYSTEM SET citus.local_hostname = {}").format(Literal(server.host))
            )
            # Newer servers decode only by listed plugins. A split beside writers needs Citus's.
            if conn.execute("SELECT current_setting('output_plugin_libraries', true)").fetchone()[
                0
            ]:
                conn.execute("ALTER SYSTEM SET output_plugin_libraries = pgoutput, citus")
            conn.execute("SELECT pg_reload_conf()")
            while conn.execute("SHOW citus.local_hostname").fetchone() != (server.host,):
                conn.execute("SELECT pg_sleep(0.01)")
            conn.execute("CREATE EXTENSION citus")
        yield server


@contextmanager
def throwaway_cluster(settings=None):
    """A coordinator and two workers."""
    with ExitStack() as stack:
        coordinator, *workers = (stack.enter_context(node(settings)) for _ in range(3))
        with coordinator.connect() as conn:
            conn.execute("SELECT citus_set_coordinator_host(%s, %s)", address(coordinator))
            for worker in workers:
                conn.execute("SELECT citus_add_node(%s, %s)", address(worker))
        yield Cluster(coordinator, tuple(workers))


def address(server):
    return server.host, server.port
