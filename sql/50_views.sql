-- Like srml.rulesets, these are closed to other roles until they are granted.

CREATE OR REPLACE VIEW srml.rules AS
SELECT s.name AS ruleset, r.id, r.root, r.relation, r.definition, r.target, r.mode, r.deferred,
       r.events AS "on", r.message, s.enforcement, r.path, r.reason
FROM srml.rulesets s JOIN srml._rules r ON r.build = s._build
ORDER BY s.name, r.position;
COMMENT ON VIEW srml.rules IS 'Each rule as one readable line';
COMMENT ON COLUMN srml.rules.path IS 'sql: valid rows never enter Python. python: all rows do';
COMMENT ON COLUMN srml.rules.reason IS 'Why the rule takes the slow path, or is on no table';

CREATE OR REPLACE VIEW srml.history AS
SELECT ruleset, version, operation, xsd, enforcement, log_corrections, changed_by, changed_at
FROM srml._history
ORDER BY ruleset, version;
COMMENT ON VIEW srml.history IS 'Every version of every rule set, with who wrote it and when';

CREATE OR REPLACE FUNCTION srml._tables_in(entry jsonb) RETURNS regclass[]
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    RETURN ARRAY(
        SELECT (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
                WHERE n.nspname = t.schema AND c.relname = t.name)
        FROM (SELECT DISTINCT (wanted ->> 0)::name, (wanted ->> 1)::name
              FROM jsonb_path_query(entry, '$.needs.*[*]') AS wanted) AS t(schema, name)
        ORDER BY t.schema, t.name);
END
$$;
COMMENT ON FUNCTION srml._tables_in IS 'The tables that now have the names in a log entry';

CREATE OR REPLACE FUNCTION srml._note_tables() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$ BEGIN NEW.relations := srml._tables_in(NEW.entry); RETURN NEW; END $$;
COMMENT ON FUNCTION srml._note_tables IS 'Notes which tables a log entry has values from';
CREATE OR REPLACE TRIGGER note_tables BEFORE INSERT ON srml._log
FOR EACH ROW WHEN (NEW.relations IS NULL) EXECUTE FUNCTION srml._note_tables();
COMMENT ON TRIGGER note_tables ON srml._log IS 'Notes which tables a log entry has values from';

-- Rights to a table that has since taken the name of a logged one must not open its values.
CREATE OR REPLACE VIEW srml.log WITH (security_barrier) AS
SELECT l.id, l.logged_at, l.logged_by, l.action, l.entry ->> 'ruleset' AS ruleset,
       l.entry ->> 'rule' AS rule, v ->> 'relation' AS relation, nullif(v -> 'key', 'null') AS key,
       v ->> 'target' AS target, v ->> 'found' AS found, v ->> 'expected' AS expected,
       v ->> 'message' AS message
FROM srml._log l, srml._shown(l.entry, CASE
    WHEN (SELECT rolsuper FROM pg_roles WHERE rolname = current_user)
      OR l.relations = srml._tables_in(l.entry) THEN current_user END) AS v;
COMMENT ON VIEW srml.log IS 'What warn mode would have refused or corrected; logged corrections';

CREATE OR REPLACE FUNCTION srml._delete_logged() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    DELETE FROM srml._log WHERE id = OLD.id;
    RETURN OLD;
END
$$;
COMMENT ON FUNCTION srml._delete_logged IS 'Lets srml.log be pruned with DELETE';
REVOKE ALL ON FUNCTION srml._delete_logged FROM PUBLIC;
CREATE OR REPLACE TRIGGER prune INSTEAD OF DELETE ON srml.log
FOR EACH ROW EXECUTE FUNCTION srml._delete_logged();
COMMENT ON TRIGGER prune ON srml.log IS 'Lets srml.log be pruned with DELETE';
