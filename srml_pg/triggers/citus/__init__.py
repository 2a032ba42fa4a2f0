"""Private: turns a compiled script's objects into those for a Citus cluster.

Every rule stays within one shard group (see `plan/distribution.py`), and Citus does all of a
transaction's work on a group in one backend. So a group is a small database of its own, and gets
the same functions as any other database, with its shards' names in place of the tables':

- `copies` makes those functions, in a schema for each group. They never meet Citus's planner, so
  their locks, snapshots and plans are those of plain PostgreSQL. A shard keeps its name when it
  moves, and every node has every schema.
- Citus gives all shards the same trigger function. `routing` has it find its group's schema.
- `bookkeeping` distributes the locks and queues, so that they move with their group.
- `signals` passes on to the groups what Citus does not, such as TRUNCATE's triggers.
- `violations` scans the groups in parallel.
- `worker_guard` fits the schema guard to what a worker knows of the tables.

`groups` puts these together with a few `helpers`, and `script` adds what Citus needs around them.
"""
