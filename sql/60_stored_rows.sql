-- Rules applied to rows that are already stored. All of these read with the caller's rights, and
-- fail where row security would hide a row.

CREATE OR REPLACE FUNCTION srml.violations(ruleset text)
RETURNS SETOF srml._violation
LANGUAGE plpython3u STABLE
SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off
AS $python$ violations.violations $python$;
COMMENT ON FUNCTION srml.violations IS 'The stored rows that break a rule set';

CREATE OR REPLACE FUNCTION srml._repair(ruleset text)
RETURNS SETOF srml._violation
LANGUAGE plpython3u SET search_path = pg_catalog, pg_temp SET row_security = off SET jit = off
AS $python$ repair.repair $python$;
COMMENT ON FUNCTION srml._repair IS 'Corrects stored rows';

CREATE OR REPLACE FUNCTION srml._drop_totals(ruleset text) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    reset regproc;
BEGIN
    FOR reset IN
        SELECT p.oid FROM srml.rulesets s JOIN srml._builds b ON b.build = s._build
        JOIN pg_proc p ON p.proname = ANY (b.objects::name[]) AND p.pronamespace = 'srml'::regnamespace
        WHERE s.name = _drop_totals.ruleset AND p.proname ~ '^_g.*_reset_[0-9a-f]+$' AND p.prosecdef
          AND has_table_privilege(srml._writer(), 'srml.rulesets', 'SELECT')
    LOOP
        EXECUTE format('SELECT %s()', reset);
    END LOOP;
END
$$;
COMMENT ON FUNCTION srml._drop_totals IS 'Has the running totals of a rule set computed from the rows again';

CREATE OR REPLACE FUNCTION srml.repair(ruleset text, dry_run boolean DEFAULT false)
RETURNS SETOF srml._violation
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    PERFORM srml._drop_totals(ruleset);
    -- A dry run is the real thing, undone: only that shows all that the corrections set off.
    RETURN QUERY SELECT * FROM srml._repair(ruleset);
    IF dry_run IS NOT FALSE THEN
        RAISE SQLSTATE 'SRML0';
    END IF;
EXCEPTION WHEN SQLSTATE 'SRML0' THEN
    RETURN;
END
$$;
COMMENT ON FUNCTION srml.repair IS 'Corrects the stored rows of a rule set, and returns the changes';

CREATE OR REPLACE FUNCTION srml._plans(relation regclass) RETURNS SETOF text
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    plan text;
BEGIN
    FOR plan IN
        SELECT DISTINCT name FROM srml._bindings b JOIN srml._builds s USING (build),
                                  unnest(s.objects) AS name
        WHERE b.relation = _plans.relation AND name ~ '^_g[0-9a-f]+_plan_[0-9a-f]{16}$' ORDER BY name
    LOOP
        IF to_regproc('srml.' || plan) IS NULL THEN
            RAISE serialization_failure USING HINT = 'Retry the transaction.', MESSAGE =
                'could not serialize access: the rules changed after this transaction began';
        END IF;
        RETURN NEXT plan;
    END LOOP;
END
$$;
COMMENT ON FUNCTION srml._plans IS 'The functions that hold the rules in force on a table';

CREATE OR REPLACE FUNCTION srml._image_query(plan text, relation regclass) RETURNS text
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp
AS $python$ row_functions.image_query $python$;
COMMENT ON FUNCTION srml._image_query IS 'A query that turns a row into what the evaluator reads';

CREATE OR REPLACE FUNCTION srml._corrections(plan text, relation regclass, image text[]) RETURNS json
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp SET row_security = off
AS $python$ row_functions.corrections $python$;
COMMENT ON FUNCTION srml._corrections IS 'The columns that the rules would change in a row';

CREATE OR REPLACE FUNCTION srml.corrected("row" anyelement) RETURNS anyelement
LANGUAGE plpgsql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    relation regclass;
    plan text;
    query text;
    image text[];
BEGIN
    SELECT coalesce(pg_partition_root(typrelid), typrelid) INTO relation
    FROM pg_type WHERE oid = pg_typeof("row") AND typrelid <> 0;
    IF NOT FOUND THEN
        RAISE wrong_object_type USING MESSAGE = 'srml.corrected needs a row of a table',
            HINT = 'Cast a subquery''s row to the table''s type: srml.corrected(b::book).';
    END IF;
    FOR plan IN SELECT srml._plans(relation) LOOP
        query := srml._image_query(plan, relation);
        CONTINUE WHEN query IS NULL;
        EXECUTE query INTO image USING "row";
        "row" := json_populate_record("row", srml._corrections(plan, relation, image));
    END LOOP;
    RETURN "row";
END
$$;
COMMENT ON FUNCTION srml.corrected IS 'A row as the rules would correct it. Writes nothing';

CREATE OR REPLACE FUNCTION srml._context(relation regclass, key jsonb) RETURNS text
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp SET row_security = off
AS $python$ row_functions.context $python$;
COMMENT ON FUNCTION srml._context IS 'The text of srml.context';

CREATE OR REPLACE FUNCTION srml.context(relation regclass, key jsonb) RETURNS xml
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$ SELECT xmlparse(document srml._context(coalesce(pg_partition_root($1), $1), $2)) $$;
COMMENT ON FUNCTION srml.context IS 'The mini-DOM of the row with this key: all that its rules read';
