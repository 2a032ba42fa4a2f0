-- A partition that is detached or dropped takes its rows past the rules on delete. A detached one is
-- judged afterwards. A dropped one must be judged before, and PostgreSQL does not tell an event
-- trigger what a command is about to drop; so all that the command's text names are judged, and a
-- verdict counts only if its partition then goes. One that goes without a verdict is refused.

CREATE OR REPLACE FUNCTION srml._judge_departure(relation regclass, part regclass) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    judge regproc;
    applies boolean;
    any_applies boolean := false;
BEGIN
    FOR judge IN
        SELECT DISTINCT p.oid FROM srml._bindings b JOIN srml._builds s USING (build),
            unnest(s.objects) AS name JOIN pg_proc p ON p.proname = name::name
        WHERE b.relation = _judge_departure.relation AND name ~ '^_g.*_departure_[0-9a-f]+$'
          AND p.pronamespace = 'srml'::regnamespace AND p.prosecdef
    LOOP
        EXECUTE format('SELECT %s($1, $2)', judge) INTO applies USING relation, part;
        any_applies := any_applies OR applies;
    END LOOP;
    RETURN any_applies;
END
$$;
COMMENT ON FUNCTION srml._judge_departure IS
    'Judges a partition''s rows as deleted, and says whether any rule on delete is in force';
REVOKE ALL ON FUNCTION srml._judge_departure FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._words(sql text) RETURNS text
LANGUAGE sql IMMUTABLE SET search_path = pg_catalog, pg_temp
AS $$ SELECT regexp_replace(concat(' ', lower(sql COLLATE "default"), ' '), '[^[:alnum:]_]+', ' ', 'g') $$;
COMMENT ON FUNCTION srml._words IS 'The words of a command or a name, each between spaces';

CREATE OR REPLACE FUNCTION srml._before_drop() RETURNS event_trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
DECLARE
    command text;
    named record;
    verdict text[];
    verdicts jsonb := '{}';
BEGIN
    GET DIAGNOSTICS command = PG_CONTEXT;  -- It has the text of a command that a function runs.
    command := srml._words(concat_ws(' ', current_query(), command));
    -- Only whole words count, or to drop sale_1_import would lock out all who use sale. But
    -- PostgreSQL cuts a long name short, so the command's may go on where the table's ends.
    FOR named IN
        SELECT DISTINCT b.relation, below.relid AS part FROM srml._bindings b
        JOIN pg_class c ON c.oid = ANY (b.partitions), pg_partition_tree(CASE
            WHEN strpos(command, rtrim(srml._words(c.relname),
                                       CASE WHEN octet_length(c.relname) < 60 THEN '' ELSE ' ' END)) > 0
             AND pg_has_role(srml._writer(), c.relowner, 'USAGE') THEN c.oid END) AS below
    LOOP
        CONTINUE WHEN NOT srml._judge_departure(named.relation, NULL);
        -- As DROP TABLE is about to, so that no row arrives after the verdict.
        EXECUTE format('LOCK TABLE ONLY %s, ONLY %s', named.relation, named.part);
        verdict := '{}';
        BEGIN
            PERFORM srml._judge_departure(named.relation, named.part);
        EXCEPTION WHEN check_violation THEN
            DECLARE
                detail text; rule text; schema text; relation text;
            BEGIN
                GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, rule = CONSTRAINT_NAME,
                    schema = SCHEMA_NAME, relation = TABLE_NAME;
                verdict := ARRAY[SQLERRM, detail, rule, schema, relation];
            END;
        END;
        verdicts := verdicts || jsonb_build_object(named.part::oid, verdict);
    END LOOP;
    -- Only an owner can drop a partition, so whoever could profit by forging this may suspend.
    PERFORM set_config('srml.dropping', verdicts::text, true);
END
$$;
COMMENT ON FUNCTION srml._before_drop IS 'Judges the partitions that a DROP TABLE may be about to drop';

CREATE OR REPLACE FUNCTION srml._judge_departures(builds uuid[]) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    verdicts constant jsonb := nullif(current_setting('srml.dropping', true), '');
    gone record;
    verdict jsonb;
BEGIN
    FOR gone IN
        SELECT DISTINCT b.relation, part, c.oid IS NULL AS dropped
        FROM srml._bindings b JOIN pg_class root ON root.oid = b.relation,
             unnest(b.partitions) AS part LEFT JOIN pg_class c ON c.oid = part
        WHERE b.build = ANY (builds)
          AND part NOT IN (SELECT relid FROM pg_partition_tree(b.relation))
    LOOP
        CONTINUE WHEN NOT srml._judge_departure(gone.relation, gone.part) OR NOT gone.dropped;
        verdict := verdicts -> gone.part::oid::text;
        IF verdict IS NULL THEN
            RAISE dependent_objects_still_exist USING
                MESSAGE = format('a partition of %s would go unjudged by the rules on delete: %s',
                    gone.relation, (SELECT string_agg(id, ', ' ORDER BY id) FROM srml._rules r
                                    WHERE r.relation = gone.relation AND events ~ 'delete')),
                HINT = 'Detach it or drop it by name first, or call srml.suspend.';
        ELSIF verdict <> '[]' THEN
            RAISE check_violation USING MESSAGE = verdict ->> 0, DETAIL = verdict ->> 1,
                CONSTRAINT = verdict ->> 2, SCHEMA = verdict ->> 3, TABLE = verdict ->> 4;
        END IF;
    END LOOP;
END
$$;
COMMENT ON FUNCTION srml._judge_departures IS 'Applies rules on delete to the partitions that have left';
REVOKE ALL ON FUNCTION srml._judge_departures FROM PUBLIC;
