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
COMMENT ON FUNCTION srml._slot IS 'Which of a key''s markers this transaction takes to read it';

CREATE OR REPLACE FUNCTION srml._is_private(relation regclass) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE
AS $$
BEGIN
    -- IMMUTABLE so that it is asked once per plan. A GRANT discards every plan that names the relation.
    RETURN NOT EXISTS (SELECT FROM pg_class c, aclexplode(c.relacl) AS a
                       WHERE c.oid = relation AND a.grantee <> c.relowner);
END
$$;
COMMENT ON FUNCTION srml._is_private IS 'Whether nothing has been granted on a relation';

CREATE OR REPLACE FUNCTION srml._has_row_security(relation regclass) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE
AS $$ BEGIN RETURN (SELECT relrowsecurity FROM pg_class WHERE oid = relation); END $$;
COMMENT ON FUNCTION srml._has_row_security IS 'Asked once per plan, like the function above';

CREATE OR REPLACE FUNCTION srml._require_visible(schema name, function name) RETURNS void
LANGUAGE plpgsql STABLE
AS $$
BEGIN
    IF NOT EXISTS (SELECT FROM pg_proc p JOIN pg_namespace n ON n.oid = p.pronamespace
                   WHERE n.nspname = schema AND p.proname = function) THEN
        RAISE serialization_failure USING
            MESSAGE = 'could not serialize access: the rules changed after this transaction began',
            HINT = 'Retry the transaction.';
    END IF;
END
$$;
COMMENT ON FUNCTION srml._require_visible IS 'Raises 40001 if the snapshot is older than the rules';

CREATE OR REPLACE FUNCTION srml._require_fresh(relation regclass) RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
    snapshot constant pg_snapshot := pg_current_snapshot();
    later bigint := pg_snapshot_xmax(snapshot)::text::bigint;
    stale boolean := EXISTS (
        SELECT FROM pg_snapshot_xip(snapshot) AS x WHERE pg_xact_status(x) = 'committed');
BEGIN
    IF pg_relation_size(relation) = 0 AND NOT EXISTS (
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
    IF only_warn THEN
        RAISE WARNING USING ERRCODE = '01000', MESSAGE = array_to_string(lines[:10], E'\n'),
            DETAIL = details, SCHEMA = first ->> 'schema', TABLE = first ->> 'table',
            COLUMN = coalesce(first ->> 'target', ''), CONSTRAINT = first ->> 'rule',
            HINT = concat_ws(' ', 'The write was not changed or refused.', nullif(hint, ''));
    -- RAISE takes no NULL option, and clients would show an empty one.
    ELSIF hint <> '' AND first ->> 'target' IS NOT NULL THEN
        RAISE check_violation USING MESSAGE = array_to_string(lines[:10], E'\n'), DETAIL = details,
            SCHEMA = first ->> 'schema', TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule',
            COLUMN = first ->> 'target', HINT = hint;
    ELSIF hint <> '' THEN
        RAISE check_violation USING MESSAGE = array_to_string(lines[:10], E'\n'), DETAIL = details,
            SCHEMA = first ->> 'schema', TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule',
            HINT = hint;
    ELSIF first ->> 'target' IS NOT NULL THEN
        RAISE check_violation USING MESSAGE = array_to_string(lines[:10], E'\n'), DETAIL = details,
            SCHEMA = first ->> 'schema', TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule',
            COLUMN = first ->> 'target';
    ELSE
        RAISE check_violation USING MESSAGE = array_to_string(lines[:10], E'\n'), DETAIL = details,
            SCHEMA = first ->> 'schema', TABLE = first ->> 'table', CONSTRAINT = first ->> 'rule';
    END IF;
END
$$;
COMMENT ON FUNCTION srml._refuse IS 'Raises violations as one error, or as one warning';
