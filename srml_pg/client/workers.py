"""Runs deferred rules early on the workers of a Citus cluster, which SET CONSTRAINTS leaves out."""

# It calls `set_immediate` of the compiled scripts on the tables that the transaction has written.
# Anyone who may create in a schema can use such a name, so a function counts only if its owner's
# code has run already, in a trigger. `query_to_xml` calls it without needing PL/pgSQL's DO. There
# is no colon or percent sign, so that no driver finds a parameter.
SET_IMMEDIATE_ON_WORKERS = """
SELECT pg_catalog.query_to_xml(pg_catalog.concat('SELECT ', name, '()'), false, false, '') FROM (
  SELECT DISTINCT CAST(p.oid AS pg_catalog.regproc) FROM pg_catalog.pg_locks l
  JOIN pg_catalog.pg_trigger t ON t.tgrelid = l.relation
  JOIN pg_catalog.pg_proc fired ON fired.oid = t.tgfoid
  JOIN pg_catalog.pg_proc p ON p.pronamespace = fired.pronamespace AND p.proowner = fired.proowner
  WHERE pg_catalog.to_regclass('pg_catalog.pg_dist_partition') IS NOT NULL
    AND l.pid = pg_catalog.pg_backend_pid() AND l.mode ~ '^(Row|Access)Exclusive'
    AND t.tgname ~ '^~srml_' AND p.proname ~ '^srml_[a-z0-9_]+_set_immediate$'
    AND pg_catalog.has_schema_privilege(p.pronamespace, 'USAGE')
) AS found(name)"""
