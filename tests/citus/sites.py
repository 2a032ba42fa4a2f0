"""A cluster's database, in the shape that the enforcement tests know."""

import re

from psycopg.sql import SQL, Identifier, Literal

from tests.citus.cluster import address
from tests.forms import Site

_USERS_TABLES = """
SELECT c.oid::regclass::text FROM pg_class c
WHERE relkind IN ('r', 'p') AND relpersistence <> 't' AND NOT relispartition AND c.oid >= 16384
  AND NOT EXISTS (SELECT FROM pg_depend WHERE objid = c.oid AND deptype = 'e')"""

_FOREIGN_KEYS = """
SELECT format('ALTER TABLE %s DROP CONSTRAINT %I', conrelid::regclass, conname),
       format('ALTER TABLE %s ADD CONSTRAINT %I %s', conrelid::regclass, conname,
              pg_get_constraintdef(oid))
FROM pg_constraint WHERE contype = 'f' AND conrelid::regclass::text = ANY ($1)"""

_WAITS = """
SELECT EXISTS (SELECT FROM pg_stat_activity
    WHERE pg_blocking_pids(pid) <> '{}' AND (pid = %s OR application_name LIKE '%%gpid=' || %s))"""


class ClusterSite(Site):
    def __init__(self, cluster, admin, connect):
        super().__init__("compiled", admin, connect)
        self.cluster = cluster
        self.nodes = [admin, *(connect(admin, host=worker.host) for worker in cluster.workers)]
        self._node_ids = dict(admin.execute("SELECT nodename, nodeid FROM pg_dist_node"))

    def through(self, worker, user="owner"):
        """A connection to the worker with that number, or given None to the coordinator."""
        server = self.cluster.coordinator if worker is None else self.cluster.workers[worker]
        return self.connect(user, host=server.host)

    def is_waiting(self, conn):
        """Citus names each backend that works for a client after the client's node and process."""
        client = f"{self._node_ids[conn.info.host]}{conn.info.backend_pid:010}"
        asked = (conn.info.backend_pid, client)
        return any(node.execute(_WAITS, asked).fetchone()[0] for node in self.nodes)


class SingleShardSite(ClusterSite):
    """Before rules are loaded it gives each table one shard, all together, as in a distributed
    schema. So tests that know nothing of tenants run on a cluster."""

    first_query = "SELECT FROM public.beside_the_others"
    """Each node takes a snapshot when the transaction first comes to it."""

    def __init__(self, cluster, admin, connect, *, on_coordinator):
        for server in (cluster.coordinator, *cluster.workers):
            wanted = (server == cluster.coordinator) == on_coordinator
            _let_have_shards(admin, server, wanted)
        super().__init__(cluster, admin, connect)
        self.run("CREATE TABLE beside_the_others ()")
        self.run("GRANT SELECT ON beside_the_others TO PUBLIC")
        self.run("SELECT create_distributed_table('beside_the_others', NULL)")

    def connect(self, user="owner", **overrides):
        conn = super().connect(user, **overrides)
        conn.execute("SET citus.enable_unsafe_triggers = on")  # For the tests' own triggers.
        return conn

    def run(self, sql, parameters=None):
        # Citus gives each node a range of an identity's numbers, for which it needs 64 bits.
        sql = re.sub(r"\bint(?= GENERATED [A-Z ]+ IDENTITY)", "bigint", sql)
        if re.match(r"\s*(CREATE|ALTER|GRANT)\b[^;]*;", sql) and not parameters:
            # Citus alters a table only by a statement that comes alone, as each does in a block.
            sql = f"DO $each$BEGIN {sql.rstrip().removesuffix(';')}; END$each$"
        return super().run(sql, parameters)

    def load(self, *parts, name="rules"):
        known = self.rows("SELECT logicalrelid::text FROM pg_dist_partition")
        new = [table for (table,) in self.rows(_USERS_TABLES) if (table,) not in known]
        keys = self.rows(_FOREIGN_KEYS.replace("%", "%%").replace("$1", "%s"), (new,))
        for drop, _ in keys:
            self.run(drop)
        for table in new:
            beside = "colocate_with => 'public.beside_the_others'"
            self.run(f"SELECT create_distributed_table(%s, NULL, {beside})", (table,))
        for _, add in keys:
            self.run(add)
        super().load(*parts, name=name)


def clear(cluster):
    """Leaves the cluster as it was started. That is quicker than a new database on each node."""
    with cluster.coordinator.connect() as admin:
        admin.execute("CALL citus_cleanup_orphaned_resources()")
        for (table,) in admin.execute(_USERS_TABLES).fetchall():
            admin.execute(f"DROP TABLE IF EXISTS {table} CASCADE")
        roles = "SELECT rolname FROM pg_roles WHERE oid >= 16384"
        for (role,) in admin.execute(roles).fetchall():
            admin.execute(SQL("DROP OWNED BY {} CASCADE").format(Identifier(role)))
        for (role,) in admin.execute(roles).fetchall():
            admin.execute(SQL("DROP ROLE {}").format(Identifier(role)))
        for server in (cluster.coordinator, *cluster.workers):
            _let_have_shards(admin, server, server != cluster.coordinator)


def _let_have_shards(admin, server, wanted):
    arguments = SQL(", ").join(map(Literal, (*address(server), "shouldhaveshards", wanted)))
    admin.execute(SQL("SELECT citus_set_node_property({})").format(arguments))
