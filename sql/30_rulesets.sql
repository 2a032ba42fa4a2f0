-- Loading rule sets: a write to srml.rulesets is checked, and attaches or detaches triggers.

COMMENT ON TABLE srml.rulesets IS 'The rule sets. Write to it, and the rules are in force at commit';
COMMENT ON COLUMN srml.rulesets.name IS 'Also the schemaLocation by which others include this one';
COMMENT ON COLUMN srml.rulesets.xsd IS 'An XSD with SRML in its appinfo, or a bare srml-def';
COMMENT ON COLUMN srml.rulesets.enforcement IS 'enforce; warn, which only reports; or off';
COMMENT ON COLUMN srml.rulesets.log_corrections IS 'Record each stored correction in srml.log';
COMMENT ON COLUMN srml.rulesets.changed_by IS 'Who last wrote this row. Set by srml';
COMMENT ON COLUMN srml.rulesets.changed_at IS 'When. Set by srml';
COMMENT ON COLUMN srml.rulesets._search_path IS 'Private: where its table names were looked up';
COMMENT ON COLUMN srml.rulesets._build IS 'Private: identifies this version';
COMMENT ON TABLE srml._history IS 'Private: see srml.history';
COMMENT ON TABLE srml._log IS 'Private: see srml.log';
COMMENT ON TABLE srml._builds IS 'Private: the objects generated for each rule set';
COMMENT ON TABLE srml._bindings IS 'Private: the tables that each rule set''s names stand for';
COMMENT ON TABLE srml._rules IS 'Private: see srml.rules';
COMMENT ON TABLE srml._loads IS 'Private: one row, written by each load so that loads run one at a time';
COMMENT ON TYPE srml._violation IS 'The columns of srml.violations and srml.repair';
COMMENT ON INDEX srml._history_ruleset IS 'Private: finds the versions of a rule set';

CREATE OR REPLACE FUNCTION srml._authorize(build uuid, role name) RETURNS void
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    foreign_table regclass;
BEGIN
    SELECT c.oid INTO foreign_table FROM srml._bindings b JOIN pg_class c ON c.oid = b.relation
    WHERE b.build = _authorize.build AND NOT pg_has_role(role, c.relowner, 'USAGE');
    IF FOUND THEN
        RAISE insufficient_privilege USING MESSAGE = format(
            'must be owner of table %s to attach, change or remove its rules', foreign_table);
    END IF;
END
$$;
COMMENT ON FUNCTION srml._authorize IS 'Raises unless the role owns every table of a rule set';

CREATE OR REPLACE FUNCTION srml._built_from(ruleset srml.rulesets) RETURNS text
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS $$
    SELECT '_g0000000_source_' || left(encode(sha256(convert_to(concat_ws(' ', ruleset.enforcement,
        ruleset.log_corrections, quote_literal(ruleset.name), ruleset.xsd), 'UTF8')), 'hex'), 16)
$$;
COMMENT ON FUNCTION srml._built_from IS
    'The name of an empty function that exists while the triggers are those of this text';

CREATE OR REPLACE FUNCTION srml._stamped(
    ruleset srml.rulesets, event text, replaced srml.rulesets, search_path text[])
RETURNS srml.rulesets
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    -- pg_restore fills this table while the extension's triggers are already there. It is known by
    -- its settings, and by a row that has been built before.
    restoring constant boolean := event = 'INSERT' AND ruleset._build IS NOT NULL
        AND search_path = '{}' AND NOT current_setting('check_function_bodies')::boolean
        AND (SELECT rolsuper FROM pg_roles WHERE rolname = current_user);
BEGIN
    PERFORM srml._authorize(replaced._build, current_user);
    IF restoring AND (ruleset.enforcement = 'off'
                      OR to_regproc('srml.' || srml._built_from(ruleset)) IS NOT NULL) THEN
        RETURN ruleset;  -- The dump brings its triggers too.
    END IF;
    PERFORM set_config('srml.writers_path', to_json(search_path)::text, true);  -- For a warning.
    ruleset.changed_by := current_user;
    ruleset.changed_at := now();
    ruleset._build := gen_random_uuid();
    -- Switching a rule set on, from whatever session, must not change what its names mean.
    ruleset._search_path := ARRAY(
        SELECT schema FROM unnest(CASE
            WHEN restoring THEN ruleset._search_path
            WHEN ruleset.xsd = replaced.xsd THEN replaced._search_path || search_path
            ELSE search_path END) WITH ORDINALITY AS path(schema, place)
        WHERE NOT starts_with(schema, 'pg_') GROUP BY schema ORDER BY min(place));
    RETURN ruleset;
END
$$;
COMMENT ON FUNCTION srml._stamped IS 'A row of srml.rulesets, marked with who writes it and how';

-- No SET clause, because it must see the writer's search_path; so it uses no operator.
CREATE OR REPLACE FUNCTION srml._stamp() RETURNS trigger
LANGUAGE plpgsql
AS $$
BEGIN
    RETURN srml._stamped(coalesce(NEW, OLD), TG_OP, OLD,
                         pg_catalog.current_schemas(false)::pg_catalog.text[]);
END
$$;
COMMENT ON FUNCTION srml._stamp IS 'Authorizes a write to srml.rulesets, as the writer';

CREATE OR REPLACE FUNCTION srml._authorize_all() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
BEGIN
    PERFORM srml._authorize(_build, current_user) FROM srml.rulesets;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION srml._authorize_all IS 'Authorizes emptying srml.rulesets, as the writer';

CREATE OR REPLACE FUNCTION srml._queue_up() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    -- Before any row is locked, or two transactions that each edit two rule sets could deadlock.
    LOCK TABLE srml._loads IN EXCLUSIVE MODE;
    RETURN NULL;
END
$$;
COMMENT ON FUNCTION srml._queue_up IS 'Waits for any other transaction that is changing rules';
REVOKE ALL ON FUNCTION srml._queue_up FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._execute(statement text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$ BEGIN EXECUTE statement; END $$;
COMMENT ON FUNCTION srml._execute IS 'Runs a statement as the caller, in the database''s encoding';

CREATE OR REPLACE FUNCTION srml._attempt(statement text, milliseconds text) RETURNS boolean
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp SET lock_timeout = 1
AS $$
BEGIN
    PERFORM set_config('lock_timeout', milliseconds, true);  -- The SET clause puts it back.
    EXECUTE statement;
    RETURN true;
EXCEPTION WHEN lock_not_available OR dependent_objects_still_exist THEN
    RETURN false;
END
$$;
COMMENT ON FUNCTION srml._attempt IS 'Runs a LOCK or a DROP, unless something is in its way';
REVOKE ALL ON FUNCTION srml._attempt FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._outcome(transaction xid) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    horizon constant xid8 := pg_snapshot_xmin(pg_current_snapshot());
    ahead constant bigint := age(horizon::xid)::bigint - age(transaction);
BEGIN
    IF ahead < 0 THEN
        RETURN NULL;
    END IF;
    BEGIN
        RETURN pg_xact_status((horizon::text::bigint + ahead)::text::xid8);
    EXCEPTION WHEN invalid_parameter_value THEN
        RETURN NULL;  -- A frozen row's number, so old that it looks like one to come.
    END;
END
$$;
COMMENT ON FUNCTION srml._outcome IS
    'The status of a recent transaction. If a visible row''s is "in progress", the row is ours';

CREATE OR REPLACE FUNCTION srml._synchronize(event text) RETURNS void
LANGUAGE plpython3u SET search_path = pg_catalog, pg_temp
AS $python$ loader.synchronize $python$;
COMMENT ON FUNCTION srml._synchronize IS 'Brings the triggers in line with srml.rulesets';
REVOKE ALL ON FUNCTION srml._synchronize FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._load() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET row_security = off
AS $$
DECLARE
    advice text;
BEGIN
    -- GRANT ALL includes TRIGGER, and a later trigger could write another name in changed_by.
    IF (SELECT tgfoid <> 'srml._stamp'::regproc OR tgtype <> 31 OR tgqual IS NOT NULL OR tgattr <> ''
        FROM pg_trigger WHERE tgrelid = 'srml.rulesets'::regclass AND tgtype & 3 = 3
        ORDER BY tgname DESC LIMIT 1) IS NOT FALSE THEN
        RAISE insufficient_privilege USING
            MESSAGE = 'the last BEFORE trigger on srml.rulesets is not srml''s own',
            HINT = 'Drop or rename the other trigger, or install srml again.';
    END IF;
    PERFORM srml._synchronize(TG_OP);
    RETURN NULL;
-- Raised anew, so that a slip in a rule does not come with a Python traceback.
EXCEPTION WHEN invalid_parameter_value OR insufficient_privilege THEN
    GET STACKED DIAGNOSTICS advice = PG_EXCEPTION_HINT;
    RAISE USING ERRCODE = SQLSTATE, MESSAGE = regexp_replace(SQLERRM, '^srml: ', ''),
        HINT = coalesce(nullif(advice, ''), 'The rules in force are as they were.');
END
$$;
COMMENT ON FUNCTION srml._load IS 'Loads what a statement wrote to srml.rulesets';
REVOKE ALL ON FUNCTION srml._load FROM PUBLIC;

CREATE OR REPLACE TRIGGER "~stamp" BEFORE INSERT OR UPDATE OR DELETE ON srml.rulesets
FOR EACH ROW EXECUTE FUNCTION srml._stamp();
COMMENT ON TRIGGER "~stamp" ON srml.rulesets IS 'Records the writer, who must own the tables';
CREATE OR REPLACE TRIGGER queue BEFORE INSERT OR UPDATE OR DELETE ON srml.rulesets
FOR EACH STATEMENT EXECUTE FUNCTION srml._queue_up();
COMMENT ON TRIGGER queue ON srml.rulesets IS 'Changes to rules run one at a time';
CREATE OR REPLACE TRIGGER authorize BEFORE TRUNCATE ON srml.rulesets
FOR EACH STATEMENT EXECUTE FUNCTION srml._authorize_all();
COMMENT ON TRIGGER authorize ON srml.rulesets IS 'The writer must own every table that has rules';
CREATE OR REPLACE TRIGGER load AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON srml.rulesets
FOR EACH STATEMENT EXECUTE FUNCTION srml._load();
COMMENT ON TRIGGER load ON srml.rulesets IS 'Checks rule sets, and attaches or detaches them';

CREATE OR REPLACE FUNCTION srml._rebuild() RETURNS void
LANGUAGE plpython3u SET search_path = pg_catalog, pg_temp
AS $python$ loader.rebuild $python$;
COMMENT ON FUNCTION srml._rebuild IS 'Generates again whatever is missing or stale';
REVOKE ALL ON FUNCTION srml._rebuild FROM PUBLIC;

CREATE OR REPLACE FUNCTION srml._drift()
RETURNS TABLE (ruleset text, relation text, object text, problem text)
LANGUAGE plpython3u STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $python$ drift.drift $python$;
COMMENT ON FUNCTION srml._drift IS 'Generated objects that are missing, disabled or stale';

CREATE OR REPLACE VIEW srml._recorded WITH (security_barrier) AS
SELECT s.build, json_build_object('includes', s.includes, 'tables', ARRAY(
    SELECT b.pins || jsonb_build_object('schema', n.nspname, 'name', c.relname)
    FROM srml._bindings b JOIN pg_class c ON c.oid = b.relation
    JOIN pg_namespace n ON n.oid = c.relnamespace WHERE b.build = s.build)) AS record
FROM srml._builds s WHERE has_column_privilege('srml.rulesets'::regclass, 'xsd', 'SELECT');
COMMENT ON VIEW srml._recorded IS
    'Private: what the names in each rule set stood for, shown to those who can read the rule sets';
GRANT SELECT ON srml._recorded TO PUBLIC;
