-- What generated triggers call. A compiled script carries its own copy of this file, with
-- "srml._" replaced, so nothing here may need a superuser, PL/Python or another file.

CREATE OR REPLACE FUNCTION srml._text(value anyelement) RETURNS text
LANGUAGE plpgsql STABLE STRICT PARALLEL SAFE
SET extra_float_digits = 1 SET DateStyle = 'ISO' SET TimeZone = 'UTC'
SET IntervalStyle = 'iso_8601' SET bytea_output = 'hex'
AS $$ BEGIN RETURN pg_catalog.concat(value); END $$;
COMMENT ON FUNCTION srml._text IS 'A value as its type prints it, whatever the caller''s settings';

CREATE OR REPLACE FUNCTION srml._slot() RETURNS integer
LANGUAGE plpgsql
AS $$
DECLARE
    first constant integer := pg_backend_pid() % 8;
    chosen text := current_setting('srml.slot', true);
BEGIN
    -- One for the whole transaction, or a writer of all eight could be caught between two of ours.
    IF chosen IS NULL OR chosen = '' THEN
        chosen := first;
        -- The advisory lock only steers transactions to different slots. None ever waits on it.
        FOR slot IN first .. first + 7 LOOP
            IF pg_try_advisory_xact_lock(1936878956, 1 + slot % 8) THEN
                chosen := slot % 8;
                EXIT;
            END IF;
        END LOOP;
        chosen := set_config('srml.slot', chosen, true);
    END IF;
    RETURN ascii(chosen) % 8;  -- A real slot, whatever a writer has put in the setting.
END
$$;
COMMENT ON FUNCTION srml._slot IS 'Which of a key''s lock rows this transaction takes to read it';

CREATE OR REPLACE FUNCTION srml._has_row_security(relation regclass) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE
AS $$ BEGIN RETURN (SELECT relrowsecurity FROM pg_class WHERE oid = relation::oid); END $$;
COMMENT ON FUNCTION srml._has_row_security IS 'IMMUTABLE, so that it is asked once per plan';

CREATE OR REPLACE FUNCTION srml._require_current(rules regproc, relations regclass[]) RETURNS void
LANGUAGE plpgsql
AS $$
BEGIN
    -- The lock keeps a rewrite from coming between this check and the reads that rely on it.
    EXECUTE format('LOCK TABLE %s IN ACCESS SHARE MODE', array_to_string(relations, ', '));
    IF NOT EXISTS (SELECT FROM pg_proc WHERE oid = rules) OR EXISTS (
        SELECT FROM pg_class WHERE relfilenode <> pg_relation_filenode(oid) AND oid = ANY (
            relations || ARRAY(SELECT relid FROM unnest(relations) AS r, pg_partition_tree(r)))) THEN
        RAISE serialization_failure USING HINT = 'Retry the transaction.', MESSAGE =
            'could not serialize access: the rules changed, or a table that they read was '
            'rewritten, after this transaction began';
    END IF;
END
$$;
COMMENT ON FUNCTION srml._require_current IS 'Raises 40001 if the snapshot is too old to judge by';

CREATE OR REPLACE FUNCTION srml._require_fresh(relation regclass) RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
    snapshot constant pg_snapshot := pg_current_snapshot();
    later bigint := pg_snapshot_xmax(snapshot)::text::bigint;
    stale boolean := EXISTS (
        SELECT FROM pg_snapshot_xip(snapshot) AS x WHERE pg_xact_status(x) = 'committed');
BEGIN
    IF current_setting('transaction_isolation') ~ 'committed' OR pg_relation_size(relation) = 0 AND NOT EXISTS (
        SELECT FROM pg_partition_tree(relation) AS p WHERE pg_relation_size(p.relid) > 0) THEN
        RETURN;
    END IF;
    BEGIN
        WHILE NOT stale LOOP
            stale := pg_xact_status(later::text::xid8) IS NOT DISTINCT FROM 'committed';
            later := later + 1;
        END LOOP;
    EXCEPTION WHEN invalid_parameter_value THEN
        RETURN;  -- The newest transaction has been passed.
    END;
    RAISE serialization_failure USING
        MESSAGE = format('could not serialize access: %s may have rows that this transaction '
                         'cannot see, and all of them must be judged', relation),
        HINT = 'Retry the transaction at READ COMMITTED.';
END
$$;
COMMENT ON FUNCTION srml._require_fresh IS
    'Raises 40001 if any transaction has committed since the snapshot, unless the table is empty';

-- It removes the word once, since a statement around this one may have the same. If the word is
-- missing, a writer has changed the setting, and all of it is dropped.
CREATE OR REPLACE FUNCTION srml._end(word text, event text) RETURNS text
LANGUAGE sql
AS $$
    SELECT set_config('srml.under_way', overlay(current_setting('srml.under_way', true) PLACING ''
        FROM nullif(strpos(current_setting('srml.under_way', true), word || event), 0) FOR length(word) + length(event)), true)
$$;
COMMENT ON FUNCTION srml._end IS 'Notes that a statement is no longer under way';

CREATE OR REPLACE FUNCTION srml._is_unfinished(pattern text) RETURNS boolean
LANGUAGE sql STABLE
AS $$
    SELECT current_setting('srml.under_way', true) ~ pattern
        OR strpos(current_setting('srml.queued', true), '["correction"') > 0
$$;
COMMENT ON FUNCTION srml._is_unfinished IS 'Whether such a statement, or a correction, is still to end';

CREATE OR REPLACE FUNCTION srml._count_deferred(more integer) RETURNS integer
LANGUAGE sql
AS $$
    SELECT set_config('srml.deferred', (coalesce(nullif(
        current_setting('srml.deferred', true), '')::integer, 0) + more)::text, true)::integer
$$;
COMMENT ON FUNCTION srml._count_deferred IS 'Keeps count of the queued rows that wait for the commit';

CREATE OR REPLACE FUNCTION srml._queueing(stage text, schema text, trigger_name text, pattern text)
RETURNS integer
LANGUAGE plpgsql
AS $$
BEGIN
    IF stage <> 'commit' THEN
        EXECUTE format('SET CONSTRAINTS %I.%I DEFERRED', schema, trigger_name);
        PERFORM set_config('srml.queued', (
            coalesce(nullif(current_setting('srml.queued', true), ''), '{}')::jsonb
            || jsonb_build_object(trigger_name, ARRAY[stage, schema, pattern]))::text, true);
    END IF;
    RETURN coalesce(nullif(current_setting('srml.round', true), '')::integer, 0) + 1;
END
$$;
COMMENT ON FUNCTION srml._queueing IS
    'Notes what a row is about to wait for, and returns how many rounds of waiting have led to it';

CREATE OR REPLACE FUNCTION srml._finish(violations jsonb[]) RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
    under_way constant text := concat(current_setting('srml.under_way', true));
    queued jsonb;
    trigger_name text;
BEGIN
    IF violations IS NOT NULL THEN
        PERFORM srml._refuse(violations);
    END IF;
    PERFORM set_config('srml.under_way', under_way || '*', true);
    LOOP
        queued := nullif(current_setting('srml.queued', true), '');
        trigger_name := (SELECT key FROM jsonb_each(queued) WHERE under_way !~ (value ->> 2)
                         ORDER BY value ->> 0 = 'verdict' LIMIT 1);
        EXIT WHEN trigger_name IS NULL;
        PERFORM set_config('srml.queued', replace((queued - trigger_name)::text, '{}', ''), true);
        EXECUTE format('SET CONSTRAINTS %I.%I IMMEDIATE', queued -> trigger_name ->> 1, trigger_name);
    END LOOP;
    PERFORM set_config('srml.under_way', under_way, true);
END
$$;
COMMENT ON FUNCTION srml._finish IS
    'Raises the violations, if any. Then fires the queues whose statements have ended, corrections first';

CREATE OR REPLACE FUNCTION srml._is_being_restored(relation regclass) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- IMMUTABLE, so that a trigger's WHEN asks once for each statement. Anyone can take the name.
    IF current_setting('application_name') <> 'pg_restore' THEN
        RETURN false;
    END IF;
    -- It truncates a partition that it has created, in the transaction that loads it.
    RETURN pg_has_role(session_user, (SELECT relowner FROM pg_class WHERE oid = relation), 'USAGE') AND EXISTS (
        SELECT FROM pg_class WHERE xmin = pg_current_xact_id_if_assigned()::xid AND pg_partition_root(oid) = relation);
END
$$;
COMMENT ON FUNCTION srml._is_being_restored IS 'Whether a parallel pg_restore by its owner is loading a partition of this table';

CREATE OR REPLACE FUNCTION srml._is_suspended(relation regclass) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- Anyone can write the setting, so it counts only for a writer who could drop the triggers.
    RETURN strpos(current_setting('srml.suspended'), format(' %s ', relation::oid)) > 0
        AND pg_has_role(srml._writer(), (SELECT relowner FROM pg_class WHERE oid = relation), 'USAGE');
END
$$;
COMMENT ON FUNCTION srml._is_suspended IS 'Whether the rules with "on" of a table are suspended';

CREATE OR REPLACE FUNCTION srml.resume(relation regclass) RETURNS void
LANGUAGE sql SET search_path = pg_catalog, pg_temp
AS $$
    SELECT set_config('srml.suspended', replace(current_setting('srml.suspended', true),
        format(' %s ', coalesce(pg_partition_root(relation), relation)::oid), ''), true)
$$;
COMMENT ON FUNCTION srml.resume IS 'Ends a suspension before the end of the transaction';

CREATE OR REPLACE FUNCTION srml.suspend(relation regclass) RETURNS void
LANGUAGE plpgsql STRICT SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    relation := coalesce(pg_partition_root(relation), relation);
    PERFORM set_config('srml.suspended', format(
        '%s %s ', current_setting('srml.suspended', true), relation::oid), true);
    IF NOT srml._is_suspended(relation) THEN
        RAISE insufficient_privilege USING
            MESSAGE = format('must be owner of table %s to suspend its rules', relation);
    END IF;
END
$$;
COMMENT ON FUNCTION srml.suspend IS
    'Has this transaction write to a table without its rules that have "on". Invariants still hold';

CREATE OR REPLACE FUNCTION srml._writer() RETURNS name
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS $$ SELECT coalesce(nullif(current_setting('role'), 'none')::name, session_user) $$;
COMMENT ON FUNCTION srml._writer IS 'The role of the client, even inside a SECURITY DEFINER function';

CREATE OR REPLACE FUNCTION srml._may_read(reader name, columns jsonb) RETURNS boolean
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- As in PostgreSQL's own errors, a table under row security shows nothing.
    RETURN EXISTS (
        SELECT FROM pg_roles r WHERE r.rolname = reader AND (r.rolsuper OR NOT EXISTS (
            SELECT FROM jsonb_array_elements(columns) AS wanted WHERE NOT EXISTS (
                SELECT FROM pg_namespace n JOIN pg_class c ON c.relnamespace = n.oid
                JOIN pg_attribute a ON a.attrelid = c.oid
                WHERE n.nspname = (wanted ->> 0)::name AND c.relname = (wanted ->> 1)::name
                  AND a.attname = (wanted ->> 2)::name
                  AND has_schema_privilege(r.oid, n.oid, 'USAGE')
                  AND has_column_privilege(r.oid, a.attrelid, a.attnum, 'SELECT')
                  AND (NOT c.relrowsecurity OR r.rolbypassrls
                       OR NOT c.relforcerowsecurity AND pg_has_role(r.oid, c.relowner, 'USAGE'))))));
END
$$;
COMMENT ON FUNCTION srml._may_read IS 'Whether a role can select these columns in every row';

CREATE OR REPLACE FUNCTION srml._shown(violation jsonb, reader name) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    withheld constant text[] := ARRAY(
        SELECT key FROM jsonb_each(violation -> 'needs') WHERE NOT srml._may_read(reader, value));
    shown constant jsonb := violation - withheld;
BEGIN
    RETURN jsonb_build_object(
        'ruleset', shown -> 'ruleset', 'rule', shown -> 'rule',
        'relation', concat(shown ->> 'schema', '.', shown ->> 'table'),
        'key', shown -> 'key', 'target', shown -> 'target',
        'found', shown -> 'found', 'expected', shown -> 'expected',
        'message', concat(coalesce(shown ->> 'message', shown ->> 'plain'),
                          ' (cannot be computed: ' || (shown ->> 'cause') || ')'),
        'withheld', withheld);
END
$$;
COMMENT ON FUNCTION srml._shown IS 'A violation as in DETAIL, less what the role may not read';

-- An earlier release's has a second parameter with a default, which would make each call ambiguous.
DROP FUNCTION IF EXISTS srml._refuse(jsonb[], boolean);

CREATE OR REPLACE FUNCTION srml._refuse(violations jsonb[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    error record;
BEGIN
    WITH listed AS (
        SELECT v, shown, shown -> 'withheld' AS withheld, row_number() OVER () AS n
        FROM (SELECT v FROM unnest(violations) WITH ORDINALITY AS u(v, n) ORDER BY v -> 'rank', n LIMIT 100) AS u,
            srml._shown(v, srml._writer()) AS shown
    ), lines AS (
        SELECT n, string_agg(concat(label, '=[', regexp_replace(left(coalesce(value, 'NULL'), 500), '[[:cntrl:]]', ' ', 'g'),
            CASE WHEN length(value) > 500 THEN '...' END, ']'), '. ' ORDER BY place) AS line
        FROM listed, LATERAL (VALUES
            (1, CASE v ->> 'action' WHEN 'would correct' THEN 'Would correct' ELSE 'Validation Error' END || ': Message',
                -- An XSD type's message does not say which column it is about.
                concat(CASE WHEN NOT v ? 'plain' THEN (v ->> 'target') || ': ' END, shown ->> 'message'), true),
            (2, 'Found', shown ->> 'found', v -> 'compares' = 'true' AND NOT withheld ? 'found' OR shown ->> 'found' IS NOT NULL),
            (3, 'Expecting', shown ->> 'expected', v -> 'compares' = 'true' AND NOT withheld ? 'expected' AND v ->> 'cause' IS NULL)
        ) AS part(place, label, value, applies)
        WHERE applies AND n <= 10 GROUP BY n)
    SELECT v ->> 'schema' AS schema, v ->> 'table' AS table, v ->> 'rule' AS rule, v ->> 'target' AS target,
        (SELECT string_agg(line, E'\n' ORDER BY n) FROM lines) AS message,
        (SELECT jsonb_agg(shown - 'withheld' ORDER BY n) FROM listed) AS detail,
        concat_ws(' ',
            (SELECT 'The rule read NULL in ' || string_agg(DISTINCT absent, ', ')
                || '. Unlike in a CHECK, a comparison with NULL is false; empty() and coalesce() test for it.'
             FROM listed, string_to_table(v ->> 'absent', ', ') AS absent WHERE NOT withheld ? 'expected'),
            v ->> 'hint',
            (SELECT 'Values that you may not read are withheld.' FROM listed WHERE withheld <> '[]' LIMIT 1),
            (SELECT 'More violations are in DETAIL, up to 100.' FROM listed WHERE n = 11)) AS hint
    INTO error FROM listed WHERE n = 1;
    BEGIN
        PERFORM convert_to(error::text, pg_client_encoding());
    EXCEPTION WHEN untranslatable_character THEN  -- Or the client would get that error instead.
        error := jsonb_populate_record(error, regexp_replace(to_jsonb(error)::text, '[^[:ascii:]]', '?', 'g')::jsonb);
    END;
    -- RAISE takes no NULL option, and clients would show an empty one.
    IF error.hint = '' AND error.target IS NULL THEN
        RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
            SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule;
    ELSIF error.hint = '' THEN
        RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
            SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule, COLUMN = error.target;
    ELSIF error.target IS NULL THEN
        RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
            SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule, HINT = error.hint;
    END IF;
    RAISE check_violation USING MESSAGE = error.message, DETAIL = error.detail,
        SCHEMA = error.schema, TABLE = error.table, CONSTRAINT = error.rule, COLUMN = error.target, HINT = error.hint;
END
$$;
COMMENT ON FUNCTION srml._refuse IS 'Raises violations as one error';

CREATE OR REPLACE FUNCTION srml._warn(violations jsonb[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    detail text;
    hint text;
    schema text;
    relation text;
    rule text;
    target text;
BEGIN
    PERFORM srml._refuse(violations);
EXCEPTION WHEN check_violation THEN
    GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT,
        schema = SCHEMA_NAME, relation = TABLE_NAME, rule = CONSTRAINT_NAME, target = COLUMN_NAME;
    RAISE WARNING USING ERRCODE = '01000', MESSAGE = SQLERRM, DETAIL = detail,
        SCHEMA = schema, TABLE = relation, CONSTRAINT = rule, COLUMN = target,
        HINT = concat_ws(' ', 'The write was not changed or refused.', nullif(hint, ''));
END
$$;
COMMENT ON FUNCTION srml._warn IS 'Gives the error for these violations as a warning';
