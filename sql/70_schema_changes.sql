-- Following schema changes. Each bound table has a fingerprint, and when a command alters it the
-- rules are bound again. If they no longer can be, the command is refused.

CREATE OR REPLACE FUNCTION srml._supports(relation regclass) RETURNS text[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    RETURN ARRAY(
        SELECT concat(indisunique, substring(pg_get_indexdef(indexrelid) FROM ' USING .*'))
        FROM pg_index WHERE indrelid = relation AND indisvalid AND indpred IS NULL
        UNION SELECT pg_get_constraintdef(oid) FROM pg_constraint
        WHERE conrelid = relation AND contype = 'f' AND conparentid = 0 ORDER BY 1);
END
$$;
COMMENT ON FUNCTION srml._supports IS 'A table''s indexes and foreign keys, without their names';

CREATE OR REPLACE FUNCTION srml._routines(pins jsonb) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    RETURN (
        SELECT string_agg(concat(r.identity, ' ', CASE r.catalog
            WHEN 'pg_proc' THEN (
                SELECT CASE WHEN prokind = 'f' AND pronamespace <> 'pg_catalog'::regnamespace
                            THEN pg_get_functiondef(oid) ELSE 'exists' END
                FROM pg_proc WHERE oid = to_regprocedure(r.identity))
            WHEN 'pg_operator' THEN to_regoperator(r.identity)::text
            WHEN 'pg_class' THEN to_regclass(r.identity)::text
            WHEN 'pg_collation' THEN to_regcollation(r.identity)::text
            ELSE concat(to_regtype(r.identity), ARRAY(
                SELECT enumlabel FROM pg_enum WHERE enumtypid = to_regtype(r.identity)
                ORDER BY enumsortorder)) END), ' ' ORDER BY place)
        FROM jsonb_array_elements(pins -> 'routines') WITH ORDINALITY AS e(routine, place),
             LATERAL (SELECT routine ->> 0, routine ->> 1) AS r(catalog, identity));
-- Before PostgreSQL 16, a signature that names a missing type or schema is an error.
EXCEPTION WHEN undefined_object OR invalid_schema_name THEN
    RETURN 'missing';
END
$$;
COMMENT ON FUNCTION srml._routines IS 'The functions, types and sequences that rules use, as they are now';

CREATE OR REPLACE FUNCTION srml._shape(binding srml._bindings) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- Keys and indexes are left out. A restore adds them late, which must not count as a change;
    -- their removal is seen by srml._on_drop.
    RETURN encode(sha256(convert_to(concat_ws(' ',
        c.oid::regclass, c.relowner, c.relkind, c.relforcerowsecurity, c.relpersistence,
        CASE WHEN binding.pins -> 'routines' <> '[]' THEN srml._routines(binding.pins) END,
        ARRAY(SELECT (a.attname, a.atttypid::regtype, a.atttypmod, a.attcollation::regcollation,
                      a.attnotnull AND NOT EXISTS (SELECT FROM pg_constraint
                          WHERE (conrelid, conkey[1], contype, convalidated) = (a.attrelid, a.attnum, 'n', false)),
                      (SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef
                       WHERE (adrelid, adnum) = (c.oid, a.attnum) AND a.attgenerated <> ''))
              FROM pg_attribute a WHERE a.attrelid = c.oid AND a.attnum > 0 AND NOT a.attisdropped
              ORDER BY a.attnum),
        ARRAY(WITH RECURSIVE used(type) AS (
                  SELECT atttypid FROM pg_attribute WHERE attrelid = c.oid AND attnum > 0
                  UNION SELECT typbasetype FROM used JOIN pg_type t ON t.oid = used.type)
              SELECT concat(used.type::regtype, ' ', e.enumlabel)
              FROM used LEFT JOIN pg_enum e ON e.enumtypid = used.type ORDER BY 1),
        ARRAY(SELECT concat(relid, ' ', p.relpersistence) FROM pg_partition_tree(c.oid)
              JOIN pg_class p ON p.oid = relid ORDER BY 1),
        EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent)),
        EXISTS (SELECT FROM pg_constraint k WHERE conrelid = c.oid AND condeferrable AND
                regexp_replace(pg_get_constraintdef(k.oid), ' DEFERRABLE( INITIALLY DEFERRED)?$', '')
                    = ANY (binding.supports)),
        EXISTS (SELECT FROM pg_constraint k WHERE conrelid = c.oid AND contype = 'f'
                AND to_jsonb(k) @> '{"conenforced": false}'
                AND pg_get_constraintdef(k.oid) <> ALL (binding.supports))), 'UTF8')), 'hex')
    FROM pg_class c WHERE c.oid = binding.relation;
END
$$;
COMMENT ON FUNCTION srml._shape IS 'A fingerprint of what generated code assumes about a table';

CREATE OR REPLACE FUNCTION srml._take_shape() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    NEW.supports := coalesce(NEW.supports, srml._supports(NEW.relation));
    NEW.shape := srml._shape(NEW);
    RETURN NEW;
END
$$;
COMMENT ON FUNCTION srml._take_shape IS 'Fingerprints a table as it is bound, or restored';
CREATE OR REPLACE TRIGGER shape BEFORE INSERT ON srml._bindings
FOR EACH ROW EXECUTE FUNCTION srml._take_shape();
COMMENT ON TRIGGER shape ON srml._bindings IS 'Fingerprints a table as it is bound, or restored';

CREATE OR REPLACE FUNCTION srml._rebind(builds uuid[], rewritten oid[]) RETURNS void
LANGUAGE plpython3u SET search_path = pg_catalog, pg_temp
AS $python$ schema_changes.follow $python$;
COMMENT ON FUNCTION srml._rebind IS 'Binds rule sets again after a schema change, or refuses it';
REVOKE ALL ON FUNCTION srml._rebind FROM PUBLIC;

-- A transaction that drops a key which rules need has until its commit to add it again. Meanwhile it
-- holds the tables' exclusive locks, and the old triggers stay. No row outlasts its transaction.
CREATE UNLOGGED TABLE IF NOT EXISTS srml._postponed (
    builds uuid[], refilled oid[], keys text[], written numeric, round integer);
COMMENT ON TABLE srml._postponed IS 'Private: rule sets that wait for a dropped key to come back';

CREATE OR REPLACE FUNCTION srml._rows_written(builds uuid[]) RETURNS numeric
LANGUAGE sql SET search_path = pg_catalog, pg_temp
AS $$
    SELECT sum(pg_stat_get_xact_tuples_inserted(part) + pg_stat_get_xact_tuples_updated(part)
               + pg_stat_get_xact_tuples_deleted(part))
    FROM srml._bindings b, unnest(b.relation || b.partitions) AS part
    WHERE b.build = ANY (builds) AND current_setting('track_counts')::boolean
$$;
COMMENT ON FUNCTION srml._rows_written IS 'Grows when this transaction writes to their tables';

-- `keys` are those that the command has dropped. If it is NULL, nothing may wait.
CREATE OR REPLACE FUNCTION srml._follow(builds uuid[], refilled oid[], keys text[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    rewriting constant oid[] := nullif(current_setting('srml.rewriting', true), '');
    may_wait constant boolean := keys IS NOT NULL;
    earlier srml._postponed;
    advice text;
BEGIN
    IF rewriting IS NOT NULL THEN
        PERFORM set_config('srml.rewriting', '', true);
        refilled := refilled || ARRAY(
            SELECT b.relation::oid FROM srml._bindings b
            JOIN pg_attribute a ON a.attrelid = b.relation AND a.attname = ANY (b.reads)
            WHERE b.relation = ANY (rewriting) AND srml._outcome(a.xmin) = 'in progress');
    END IF;
    FOR earlier IN DELETE FROM srml._postponed RETURNING * LOOP
        builds := builds || earlier.builds;
        refilled := refilled || earlier.refilled;
        keys := earlier.keys || keys;
        -- The triggers judged these writes as if the key were still there.
        IF (srml._rows_written(earlier.builds) = earlier.written) IS NOT TRUE THEN
            refilled := refilled || ARRAY(
                SELECT relation::oid FROM srml._bindings WHERE build = ANY (earlier.builds));
        END IF;
    END LOOP;
    builds := ARRAY(
        SELECT b.build FROM srml._bindings b JOIN srml.rulesets s ON s._build = b.build
        WHERE s.enforcement <> 'off' AND (b.build = ANY (builds) OR b.relation = ANY (refilled)));
    IF builds = '{}' THEN
        RETURN;
    END IF;
    PERFORM srml._judge_departures(builds);
    BEGIN
        PERFORM srml._rebind(builds, refilled);
    EXCEPTION WHEN dependent_objects_still_exist THEN  -- Raised anew, as in srml._load.
        GET STACKED DIAGNOSTICS advice = PG_EXCEPTION_HINT;
        IF may_wait AND keys <> '{}' THEN
            SET CONSTRAINTS srml.at_commit DEFERRED;
            INSERT INTO srml._postponed VALUES (builds, refilled, keys, srml._rows_written(builds), 0);
            RETURN;
        END IF;
        RAISE dependent_objects_still_exist USING HINT = advice, MESSAGE = concat(
            regexp_replace(SQLERRM, '^srml: ', ''),
            '; this transaction dropped ' || nullif(array_to_string(keys, ', '), ''));
    END;
END
$$;
COMMENT ON FUNCTION srml._follow(uuid[], oid[], text[]) IS
    'Follows a change for these builds, and for tables whose values changed without a write';
DROP FUNCTION IF EXISTS srml._follow(uuid[], oid[]);
REVOKE ALL ON FUNCTION srml._follow FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._at_commit() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
BEGIN
    -- SET CONSTRAINTS ALL IMMEDIATE, which Django sends in the middle of a change, fires this too.
    -- So it defers itself again, and only the commit goes on firing it until the rounds run out.
    IF NEW.round < 100 THEN
        SET CONSTRAINTS srml.at_commit DEFERRED;
        UPDATE srml._postponed SET round = round + 1 WHERE ctid = NEW.ctid;
    ELSE
        PERFORM srml._follow('{}', '{}', NULL);
    END IF;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION srml._at_commit IS 'Refuses a commit that leaves rules without a key they need';
REVOKE ALL ON FUNCTION srml._at_commit FROM PUBLIC;
-- A constraint trigger cannot be replaced, and to drop it would be to wait for any running dump.
DO $$
BEGIN
    CREATE CONSTRAINT TRIGGER at_commit AFTER INSERT OR UPDATE ON srml._postponed
    DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION srml._at_commit();
EXCEPTION WHEN duplicate_object THEN
    NULL;
END
$$;
COMMENT ON TRIGGER at_commit ON srml._postponed IS 'Follows the changes that have waited';

CREATE OR REPLACE FUNCTION srml._require_latest_rules() RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- An old snapshot cannot see which tables have rules by now. It conflicts with the row of any
    -- later load, and so gets 40001.
    IF current_setting('transaction_isolation') IN ('repeatable read', 'serializable') THEN
        INSERT INTO srml._loads VALUES (true, pg_current_xact_id()) ON CONFLICT DO NOTHING;
        RAISE SQLSTATE 'SRML0';
    END IF;
EXCEPTION WHEN SQLSTATE 'SRML0' THEN
    RETURN;
END
$$;
COMMENT ON FUNCTION srml._require_latest_rules IS 'Raises 40001 if rules changed since the snapshot';
REVOKE ALL ON FUNCTION srml._require_latest_rules FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._on_rewrite() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    relation constant oid := pg_event_trigger_table_rewrite_oid();
    others constant oid[] := nullif(current_setting('srml.rewriting', true), '');
BEGIN
    -- Reason 4 is a new type and 2 a new generation expression. Neither fires a trigger.
    IF pg_event_trigger_table_rewrite_reason() & 6 <> 0 AND NOT EXISTS (
        SELECT FROM pg_class WHERE oid = relation AND relpersistence = 't') THEN
        PERFORM set_config('srml.rewriting',
                           (others || coalesce(pg_partition_root(relation)::oid, relation))::text, true);
    END IF;
END
$$;
COMMENT ON FUNCTION srml._on_rewrite IS 'Tells srml._follow whose values may have changed';

CREATE OR REPLACE FUNCTION srml._on_change() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
DECLARE
    creates constant boolean := starts_with(TG_TAG, 'CREATE');
    altered oid[];
    builds uuid[];
    anywhere boolean;  -- Any table may use a type, a function or a schema.
    called boolean;  -- Something that rules may call has changed.
BEGIN
    -- A restore with --disable-triggers has brought another database's fingerprints.
    IF TG_TAG = 'ALTER TABLE' AND EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands() WHERE objid = 'srml._bindings'::regclass) THEN
        UPDATE srml._bindings b SET shape = srml._shape(b);
    END IF;
    SELECT array_agg(objid) FILTER (WHERE classid = 'pg_class'::regclass),
           NOT creates AND bool_or(TG_TAG = 'ALTER TYPE' OR classid::regclass IN (
               'pg_type', 'pg_proc', 'pg_namespace', 'pg_collation', 'pg_extension')),
           bool_or(object_type IN ('function', 'operator') OR object_type = 'sequence' AND NOT creates)
    INTO altered, anywhere, called FROM pg_event_trigger_ddl_commands()
    WHERE schema_name IS DISTINCT FROM 'pg_temp' AND object_identity !~ '^"?srml"?($|[.]"?_)';
    IF called IS NULL THEN  -- No command was about anything of the user's.
        RETURN;
    END IF;
    -- A command names one side of a partition or an inheritance, and changes both.
    altered := CASE WHEN NOT creates THEN altered END || ARRAY(
        SELECT unnest(ARRAY[inhrelid, inhparent, pg_partition_root(inhparent)]) FROM pg_inherits
        WHERE inhrelid = ANY (altered) OR inhparent = ANY (altered));
    IF altered <> '{}' OR anywhere OR called THEN
        PERFORM srml._require_latest_rules();
        builds := ARRAY(
            SELECT b.build FROM srml._bindings b
            WHERE CASE WHEN anywhere OR (b.relation || b.partitions)::oid[] && altered
                         OR called AND b.pins -> 'routines' <> '[]'
                       THEN b.shape IS DISTINCT FROM srml._shape(b) END);
        PERFORM srml._follow(builds, '{}', '{}');
    END IF;
END
$$;
COMMENT ON FUNCTION srml._on_change IS 'Follows a change to a table that has rules';

CREATE OR REPLACE FUNCTION srml._on_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
DECLARE
    tables oid[];
    loosened name[];  -- The schemas that have lost an index or a constraint.
    called boolean;
    keys text[];
    refilled oid[];
    builds uuid[];
BEGIN
    SELECT array_agg(objid) FILTER (WHERE object_type IN ('table', 'table column')),
           array_agg(schema_name) FILTER (WHERE object_type IN ('index', 'table constraint')),
           bool_or(object_type IN ('function', 'aggregate', 'operator', 'sequence', 'type',
                                   'collation')),
           array_agg(object_identity) FILTER (WHERE object_type = 'table constraint')
    INTO tables, loosened, called, keys FROM pg_event_trigger_dropped_objects()
    WHERE NOT is_temporary AND schema_name <> 'srml';
    -- Our own tables may be going too.
    IF (tables IS NULL AND loosened IS NULL AND called IS NOT TRUE)
       OR to_regclass('srml._bindings') IS NULL THEN
        RETURN;
    END IF;
    PERFORM srml._require_latest_rules();
    -- The same command may have added a column in the place of one that rules read.
    refilled := ARRAY(
        SELECT d.objid FROM pg_event_trigger_dropped_objects() d
        JOIN srml._bindings b ON b.relation = d.objid AND d.address_names[3] = ANY (b.reads)
        WHERE d.object_type = 'table column');
    builds := ARRAY(
        SELECT b.build FROM srml._bindings b LEFT JOIN pg_class c ON c.oid = b.relation
        LEFT JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE (b.relation || b.partitions)::oid[] && tables OR CASE
            WHEN n.nspname = ANY (loosened) THEN NOT srml._supports(b.relation) @> b.supports END
           OR CASE WHEN called AND b.pins -> 'routines' <> '[]'
                   THEN b.shape IS DISTINCT FROM srml._shape(b) END);
    PERFORM srml._follow(builds, refilled, CASE WHEN tables IS NULL THEN keys END);
    DELETE FROM srml._bindings b
    WHERE b.relation = ANY (tables) AND NOT EXISTS (SELECT FROM pg_class WHERE oid = b.relation);
END
$$;
COMMENT ON FUNCTION srml._on_drop IS 'Follows or refuses the removal of something that rules use';

CREATE OR REPLACE FUNCTION srml._on_tamper() RETURNS event_trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- A table's owner owns its generated functions. Some fire on other roles' tables, where a
    -- changed search_path or SECURITY INVOKER would run the owner's code as those roles. One that
    -- is being moved to another schema is known by its name.
    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) AND EXISTS (
        SELECT FROM pg_event_trigger_ddl_commands()
        WHERE schema_name = 'srml' OR object_identity ~ '[.]"?_g[0-9a-f]{7}_') THEN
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
-- PostgreSQL lets ALTER INDEX rename a table, and ALTER VIEW a table's column.
CREATE EVENT TRIGGER srml_change ON ddl_command_end
WHEN TAG IN ('ALTER TABLE', 'CREATE TABLE', 'ALTER FOREIGN TABLE', 'CREATE FOREIGN TABLE',
             'ALTER INDEX', 'ALTER TYPE', 'ALTER DOMAIN', 'ALTER COLLATION', 'ALTER SCHEMA',
             'CREATE SCHEMA', 'ALTER EXTENSION', 'ALTER VIEW', 'ALTER MATERIALIZED VIEW',
             'ALTER FUNCTION', 'ALTER ROUTINE', 'CREATE FUNCTION', 'ALTER AGGREGATE',
             'ALTER OPERATOR', 'ALTER SEQUENCE')
EXECUTE FUNCTION srml._on_change();
COMMENT ON EVENT TRIGGER srml_change IS 'Keeps rules in step with the tables that they read';
CREATE EVENT TRIGGER srml_drop ON sql_drop EXECUTE FUNCTION srml._on_drop();
COMMENT ON EVENT TRIGGER srml_drop IS 'Keeps rules in step with the tables that they read';
CREATE EVENT TRIGGER srml_before_drop ON ddl_command_start WHEN TAG IN ('DROP TABLE')
EXECUTE FUNCTION srml._before_drop();
COMMENT ON EVENT TRIGGER srml_before_drop IS 'Judges the rows of a partition that is about to go';
