-- Makes a plain PostgreSQL look like one Citus node that has all shards, two for each table: enough
-- to compile and apply a cluster's script, and to run its SQL. Nothing here routes a write, so
-- tests name the shard. What Citus itself does is tested only on Citus.
SET allow_system_table_mods = on;
SET citus.enable_unsafe_triggers = off;
SET citus.allow_unsafe_constraints = off;
SET citus.enable_schema_based_sharding = off;
SET citus.multi_shard_modify_mode = parallel;
SET citus.enable_ddl_propagation = on;

CREATE TABLE pg_catalog.pg_dist_partition (
    logicalrelid regclass, partmethod "char", partkey text, colocationid int, repmodel "char");
CREATE TABLE pg_catalog.pg_dist_shard (logicalrelid regclass, shardid bigint, shardminvalue text);
CREATE TABLE pg_catalog.pg_dist_placement (shardid bigint, groupid int DEFAULT 1);
CREATE TABLE pg_catalog.pg_dist_local_group AS SELECT 1 AS groupid;
CREATE TABLE pg_catalog.pg_dist_node AS SELECT 1 AS groupid, 'worker' AS nodename, 5432 AS nodeport,
    'primary' AS noderole, true AS isactive, true AS hasmetadata;

CREATE FUNCTION pg_catalog.column_to_column_name(regclass, text) RETURNS text RETURN $2;
CREATE FUNCTION pg_catalog.shard_name(regclass, bigint) RETURNS text
RETURN (SELECT quote_ident(relname || '_' || $2) FROM pg_class WHERE oid = $1);
CREATE FUNCTION pg_catalog.relation_is_a_known_shard(regclass) RETURNS boolean
RETURN $1::text ~ '_102\d{3}$';

CREATE FUNCTION public.make_shards(t regclass, starts text[]) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
    start text;
    id bigint;
BEGIN
    FOREACH start IN ARRAY starts LOOP
        id := (SELECT coalesce(max(shardid) + 1, 102000) FROM pg_dist_shard);
        INSERT INTO pg_dist_shard VALUES (t, id, start);
        INSERT INTO pg_dist_placement VALUES (id);
        EXECUTE format('CREATE TABLE public.%s (LIKE %s INCLUDING ALL)', shard_name(t, id), t);
        -- So that the shard is dropped with its table.
        INSERT INTO pg_depend VALUES ('pg_class'::regclass, ('public.' || shard_name(t, id))::regclass, 0,
                                      'pg_class'::regclass, t, 0, 'a');
    END LOOP;
END $$;

CREATE FUNCTION pg_catalog.create_distributed_table(t regclass, key text, colocate_with text)
RETURNS void LANGUAGE sql AS $$
    INSERT INTO pg_dist_partition VALUES (t, 'h', key, coalesce(
        (SELECT colocationid FROM pg_dist_partition WHERE logicalrelid = to_regclass(colocate_with)),
        t::oid::int), 's');
    SELECT public.make_shards(t, ARRAY['0', '1']);
$$;

CREATE FUNCTION pg_catalog.create_reference_table(t regclass) RETURNS void LANGUAGE sql AS $$
    INSERT INTO pg_dist_partition VALUES (t, 'n', NULL, 1, 't');
    SELECT public.make_shards(t, ARRAY[NULL]);
$$;

CREATE VIEW public.shards AS
SELECT logicalrelid AS whole, shardid, shardminvalue AS start, shard_name(logicalrelid, shardid) AS shard
FROM pg_dist_shard;

-- TRUNCATE reaches every shard, and so does an UPDATE that sets the column TG_ARGV[0] to NULL.
CREATE FUNCTION public.forward() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    name text;
BEGIN
    FOR name IN SELECT shard FROM public.shards WHERE whole = TG_RELID ORDER BY shardid LOOP
        EXECUTE format(CASE TG_OP WHEN 'TRUNCATE' THEN 'TRUNCATE public.%s CASCADE'
                       ELSE 'UPDATE public.%s SET %I = NULL' END, name, TG_ARGV[0]);
    END LOOP;
    RETURN NULL;
END $$;

-- Does for foreign keys and triggers what Citus does as each is created.
CREATE PROCEDURE public.propagate() LANGUAGE plpgsql AS $$
DECLARE
    step text;
BEGIN
    FOR step IN
        SELECT format('ALTER TABLE %s ADD CONSTRAINT %I %s', own.shard, conname || '_' || own.shardid,
                      replace(pg_get_constraintdef(k.oid), other.whole || '(', other.shard || '('))
        FROM pg_constraint k JOIN shards own ON own.whole = conrelid
        JOIN shards other ON other.whole = confrelid AND coalesce(other.start = own.start, true)
        WHERE NOT EXISTS (SELECT FROM pg_constraint WHERE conname = k.conname || '_' || own.shardid)
        UNION ALL
        SELECT regexp_replace(pg_get_triggerdef(t.oid), 'TRIGGER "(\S+)" (.*?) ON \S+ ',
                              format('TRIGGER "\1_%s" \2 ON %s ', shardid, shard))
            || format('; ALTER TABLE %s DISABLE TRIGGER %I', whole, tgname)
        FROM pg_trigger t JOIN shards ON whole = tgrelid WHERE tgname ~ 'srml' AND tgtype & 32 = 0
        UNION ALL
        SELECT format('CREATE OR REPLACE TRIGGER forward AFTER TRUNCATE ON %s EXECUTE FUNCTION forward()', whole)
        FROM shards
        UNION ALL
        SELECT format('CREATE OR REPLACE TRIGGER %I AFTER UPDATE OF %1$I ON %s EXECUTE FUNCTION forward(%1$L)',
                      attname, whole)
        FROM pg_attribute JOIN shards ON whole = attrelid WHERE attname ~ '^c_'
    LOOP
        EXECUTE step;
    END LOOP;
END $$;
