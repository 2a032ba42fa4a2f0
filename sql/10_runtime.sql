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
    IF stage = 'commit' THEN
        PERFORM srml._count_deferred(1);
    ELSE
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

CREATE OR REPLACE FUNCTION srml._quoted(label text, value text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp
AS $$
    SELECT concat(label, '=[', regexp_replace(left(coalesce(value, 'NULL'), 500), '[[:cntrl:]]', ' ', 'g'),
                  CASE WHEN length(value) > 500 THEN '...' END, ']')
$$;
COMMENT ON FUNCTION srml._quoted IS 'One part of an error''s line, kept short and on that line';

CREATE OR REPLACE FUNCTION srml._refuse(violations jsonb[], only_warn boolean DEFAULT false)
RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    violation jsonb;
    shown jsonb;
    first jsonb;
    lines text[] := '{}';
    details jsonb := '[]';
    nulls text[] := '{}';
    hidden boolean := false;
    message text;
    detail text;
    hint text;
BEGIN
    FOR violation IN
        SELECT v FROM unnest(violations) WITH ORDINALITY AS u(v, n)
        ORDER BY (v ->> 'rank')::integer, n LIMIT 100
    LOOP
        first := coalesce(first, violation);
        shown := srml._shown(violation, srml._writer());
        details := details || (shown - 'withheld');
        hidden := hidden OR shown -> 'withheld' <> '[]';
        IF violation ->> 'absent' IS NOT NULL AND NOT shown -> 'withheld' ? 'expected' THEN
            nulls := nulls || string_to_array(violation ->> 'absent', ', ');
        END IF;
        lines := lines || concat_ws('. ',
            CASE violation ->> 'action' WHEN 'would correct' THEN 'Would correct: '
                                        ELSE 'Validation Error: ' END
                || srml._quoted('Message', concat(
                    -- An XSD type's message does not say which column it is about.
                    CASE WHEN NOT violation ? 'plain' THEN (shown ->> 'target') || ': ' END,
                    shown ->> 'message')),
            CASE WHEN shown ->> 'found' IS NOT NULL
                   OR violation -> 'compares' = 'true' AND NOT shown -> 'withheld' ? 'found'
                THEN srml._quoted('Found', shown ->> 'found') END,
            CASE WHEN violation -> 'compares' = 'true' AND violation ->> 'cause' IS NULL
                  AND NOT shown -> 'withheld' ? 'expected'
                THEN srml._quoted('Expecting', shown ->> 'expected') END);
    END LOOP;
    hint := concat_ws(' ',
        (SELECT 'The rule read NULL in ' || string_agg(DISTINCT n, ', ') || '. Unlike in a CHECK, a '
                'comparison with NULL is false; empty() and coalesce() test for it.'
         FROM unnest(nulls) AS n),
        first ->> 'hint',
        CASE WHEN hidden THEN 'Values that you may not read are withheld.' END,
        CASE WHEN cardinality(lines) > 10 THEN 'More violations are in DETAIL, up to 100.' END);
    message := array_to_string(lines[:10], E'\n');
    detail := details;
    BEGIN
        PERFORM convert_to(concat(message, detail, hint), pg_client_encoding());
    EXCEPTION WHEN untranslatable_character THEN  -- Or the client would get that error instead.
        message := regexp_replace(message, '[^[:ascii:]]', '?', 'g');
        detail := regexp_replace(detail, '[^[:ascii:]]', '?', 'g');
        hint := regexp_replace(hint, '[^[:ascii:]]', '?', 'g');
        first := regexp_replace(first::text, '[^[:ascii:]]', '?', 'g');
    END;
    IF only_warn THEN
        RAISE WARNING USING ERRCODE = '01000', MESSAGE = message, DETAIL = detail,
            SCHEMA = first ->> 'schema', TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule',
            COLUMN = coalesce(first ->> 'target', ''),
            HINT = concat_ws(' ', 'The write was not changed or refused.', nullif(hint, ''));
    -- RAISE takes no NULL option, and clients would show an empty one.
    ELSIF hint <> '' AND first ->> 'target' IS NOT NULL THEN
        RAISE check_violation USING MESSAGE = message, DETAIL = detail, SCHEMA = first ->> 'schema',
            TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule', COLUMN = first ->> 'target', HINT = hint;
    ELSIF hint <> '' THEN
        RAISE check_violation USING MESSAGE = message, DETAIL = detail, SCHEMA = first ->> 'schema',
            TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule', HINT = hint;
    ELSIF first ->> 'target' IS NOT NULL THEN
        RAISE check_violation USING MESSAGE = message, DETAIL = detail, SCHEMA = first ->> 'schema',
            TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule', COLUMN = first ->> 'target';
    ELSE
        RAISE check_violation USING MESSAGE = message, DETAIL = detail, SCHEMA = first ->> 'schema',
            TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule';
    END IF;
END
$$;
COMMENT ON FUNCTION srml._refuse IS 'Raises violations as one error, or as one warning';
