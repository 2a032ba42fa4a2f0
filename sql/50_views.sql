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

CREATE OR REPLACE VIEW srml.log WITH (security_barrier) AS
SELECT l.id, l.logged_at, l.logged_by, l.action, l.entry ->> 'ruleset' AS ruleset,
       l.entry ->> 'rule' AS rule, v ->> 'relation' AS relation, nullif(v -> 'key', 'null') AS key,
       v ->> 'target' AS target, v ->> 'found' AS found, v ->> 'expected' AS expected,
       v ->> 'message' AS message
FROM srml._log l, srml._shown(l.entry, current_user) AS v;
COMMENT ON VIEW srml.log IS 'What warn mode would have refused or corrected, and logged corrections';

CREATE OR REPLACE FUNCTION srml._delete_logged() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $$
BEGIN
    DELETE FROM srml._log WHERE (logged_at, id) = (OLD.logged_at, OLD.id);
    RETURN OLD;
END
$$;
COMMENT ON FUNCTION srml._delete_logged IS 'Lets srml.log be pruned with DELETE';
REVOKE ALL ON FUNCTION srml._delete_logged FROM PUBLIC;
CREATE OR REPLACE TRIGGER prune INSTEAD OF DELETE ON srml.log
FOR EACH ROW EXECUTE FUNCTION srml._delete_logged();
COMMENT ON TRIGGER prune ON srml.log IS 'Lets srml.log be pruned with DELETE';
