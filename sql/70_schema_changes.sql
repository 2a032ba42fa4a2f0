-- Following schema changes. Each bound table has a fingerprint, and when a command alters it the
-- rules are bound again. If they no longer can be, the command is refused.

CREATE OR REPLACE FUNCTION srml._shape(binding srml._bindings) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS $$
    -- Keys and indexes are left out. A restore adds them late, which must not count as a change;
    -- their removal is seen by srml._on_drop.
    SELECT encode(sha256(convert_to(concat_ws(' ',
        c.oid::regclass, c.relowner, c.relkind, c.relforcerowsecurity,
        ARRAY(SELECT (a.attname, a.atttypid::regtype, a.atttypmod, a.attcollation::regcollation,
                      a.attnotnull, a.attgenerated)
              FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 ORDER BY a.attnum),
        ARRAY(WITH RECURSIVE used(type) AS (
                  SELECT atttypid FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0
                  UNION SELECT typbasetype FROM used JOIN pg_type t ON t.oid = used.type)
              SELECT concat(used.type::regtype, e.enumlabel)
              FROM used LEFT JOIN pg_enum e ON e.enumtypid = used.type ORDER BY 1),
        ARRAY(SELECT relid::text FROM pg_partition_tree(c.oid) ORDER BY 1),
        EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent)),
        EXISTS (SELECT FROM pg_constraint WHERE conrelid = c.oid AND condeferrable
                AND conname = ANY ($1.firm_constraints))), 'UTF8')), 'hex')
    FROM pg_class c WHERE c.oid = $1.relation
$$;
COMMENT ON FUNCTION srml._shape IS 'A fingerprint of what generated code assumes about a table';

CREATE OR REPLACE FUNCTION srml._take_shape() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$ BEGIN NEW.shape := srml._shape(NEW); RETURN NEW; END $$;
COMMENT ON FUNCTION srml._take_shape IS 'Fingerprints a table as it is bound, or restored';
CREATE OR REPLACE TRIGGER shape BEFORE INSERT ON srml._bindings
FOR EACH ROW EXECUTE FUNCTION srml._take_shape();
COMMENT ON TRIGGER shape ON srml._bindings IS 'Fingerprints a table as it is bound, or restored';

CREATE OR REPLACE FUNCTION srml._follow(builds uuid[], rewritten oid[]) RETURNS void
LANGUAGE plpython3u SET search_path = pg_catalog, pg_temp
AS $python$ following.follow $python$;
COMMENT ON FUNCTION srml._follow IS 'Binds rule sets again after a schema change, or refuses it';
REVOKE ALL ON FUNCTION srml._follow FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._on_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- Reason 4 is ALTER COLUMN TYPE, which can change every value without firing a trigger.
    IF pg_event_trigger_table_rewrite_reason() & 4 <> 0 THEN
        PERFORM set_config('srml.rewriting', 'on', true);
    END IF;
END
$$;
COMMENT ON FUNCTION srml._on_rewrite IS 'Tells srml._on_change that values may have changed';

CREATE OR REPLACE FUNCTION srml._on_change() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
DECLARE
    altered constant oid[] := ARRAY(
        SELECT objid FROM pg_event_trigger_ddl_commands() WHERE classid = 'pg_class'::regclass);
    -- A command names one side of a partition or an inheritance, and changes both.
    near constant oid[] := altered || ARRAY(
        SELECT unnest(ARRAY[inhrelid, inhparent, pg_partition_root(inhparent)]) FROM pg_inherits
        WHERE inhrelid = ANY (altered) OR inhparent = ANY (altered));
    rewritten oid[] := '{}';
    builds uuid[];
BEGIN
    IF current_setting('srml.rewriting', true) = 'on' THEN
        PERFORM set_config('srml.rewriting', '', true);
        rewritten := ARRAY(
            SELECT DISTINCT b.relation FROM srml._bindings b
            JOIN pg_attribute a ON a.attrelid = b.relation AND a.attname = ANY (b.columns)
            WHERE (b.relation = ANY (near) OR TG_TAG = 'ALTER TYPE') AND srml._written_here(a.xmin));
    END IF;
    builds := ARRAY(
        SELECT b.build FROM srml._bindings b JOIN srml.rulesets s ON s._build = b.build
        WHERE s.enforcement <> 'off' AND CASE
            WHEN b.relation = ANY (rewritten) THEN true
            WHEN b.relation = ANY (near) OR b.partitions::oid[] && near
              OR TG_TAG !~ 'TABLE|INDEX|CREATE SCHEMA' THEN b.shape IS DISTINCT FROM srml._shape(b) END);
    IF builds <> '{}' THEN
        PERFORM srml._follow(builds, rewritten);
    END IF;
END
$$;
COMMENT ON FUNCTION srml._on_change IS 'Follows a change to a table that has rules';

CREATE OR REPLACE FUNCTION srml._on_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
DECLARE
    builds uuid[];
BEGIN
    -- Our own objects may be going too, and a temporary one never has rules.
    IF to_regclass('srml._bindings') IS NULL OR NOT EXISTS (
        SELECT FROM pg_event_trigger_dropped_objects() WHERE NOT is_temporary AND schema_name <> 'srml'
    ) THEN
        RETURN;
    END IF;
    builds := ARRAY(
        SELECT b.build FROM pg_event_trigger_dropped_objects() d, srml._bindings b
        JOIN srml.rulesets s ON s._build = b.build LEFT JOIN pg_class c ON c.oid = b.relation
        WHERE s.enforcement <> 'off' AND (
            d.classid = 'pg_class'::regclass AND d.objid = ANY (b.relation || b.partitions)
            OR d.schema_name = (SELECT nspname FROM pg_namespace WHERE oid = c.relnamespace) AND (
                d.object_type = 'index' AND d.original
                OR d.object_type = 'table constraint' AND d.address_names[2] = c.relname)));
    IF builds <> '{}' THEN
        PERFORM srml._follow(builds, '{}');
    END IF;
    DELETE FROM srml._bindings b USING pg_event_trigger_dropped_objects() d
    WHERE d.classid = 'pg_class'::regclass AND d.objid = b.relation AND d.objsubid = 0;
END
$$;
COMMENT ON FUNCTION srml._on_drop IS 'Follows or refuses the removal of something that rules use';

CREATE OR REPLACE FUNCTION srml._on_tamper() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- A table's owner owns its generated functions. Some fire on other roles' tables, where a
    -- changed search_path or SECURITY INVOKER would run the owner's code as those roles.
    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) AND EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands() WHERE schema_name = 'srml') THEN
        RAISE insufficient_privilege USING MESSAGE = 'only a superuser can alter a function of srml';
    END IF;
END
$$;
COMMENT ON FUNCTION srml._on_tamper IS 'Keeps generated functions as they were generated';

CREATE EVENT TRIGGER srml_tamper ON ddl_command_end WHEN TAG IN ('ALTER FUNCTION', 'ALTER ROUTINE')
EXECUTE FUNCTION srml._on_tamper();
COMMENT ON EVENT TRIGGER srml_tamper IS 'Keeps generated functions as they were generated';
CREATE EVENT TRIGGER srml_rewrite ON table_rewrite EXECUTE FUNCTION srml._on_rewrite();
COMMENT ON EVENT TRIGGER srml_rewrite IS 'Notices a change of type that rewrites values';
CREATE EVENT TRIGGER srml_change ON ddl_command_end
WHEN TAG IN ('ALTER TABLE', 'CREATE TABLE', 'ALTER FOREIGN TABLE', 'CREATE FOREIGN TABLE',
             'ALTER INDEX', 'ALTER TYPE', 'ALTER DOMAIN', 'ALTER COLLATION', 'ALTER SCHEMA',
             'CREATE SCHEMA', 'ALTER EXTENSION')
EXECUTE FUNCTION srml._on_change();
COMMENT ON EVENT TRIGGER srml_change IS 'Keeps rules in step with the tables that they read';
CREATE EVENT TRIGGER srml_drop ON sql_drop EXECUTE FUNCTION srml._on_drop();
COMMENT ON EVENT TRIGGER srml_drop IS 'Keeps rules in step with the tables that they read';
