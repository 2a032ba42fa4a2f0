-- Editing a rule set one rule at a time. The stored XSD stays the only source.

-- Before 0.2.0 these took no severity. Left beside the new ones, they would make a call ambiguous.
DROP FUNCTION IF EXISTS
    srml._with_rule(text, text, text, text, text, text, text, text, boolean, text),
    srml.add_rule(text, text, text, text, text, text, text, text, boolean, text, text);

CREATE OR REPLACE FUNCTION srml._with_rule(
    xsd text, id text, root text, target text, value text, assertion text, mode text,
    message text, deferred boolean, events text, severity text) RETURNS text
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp
AS $python$ rule_editor.with_rule $python$;
COMMENT ON FUNCTION srml._with_rule IS 'The text of a rule set with one more rule';

CREATE OR REPLACE FUNCTION srml._without_rule(xsd text, id text) RETURNS text
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp
AS $python$ rule_editor.without_rule $python$;
COMMENT ON FUNCTION srml._without_rule IS 'The text of a rule set with one rule less';

-- These two have no SET clause, because table names are looked up in the caller's search_path.
-- Each edits the text inside its write, so that of two at once neither loses the other's rule.
CREATE OR REPLACE FUNCTION srml.add_rule(
    ruleset text, id text, root text, target text DEFAULT NULL, value text DEFAULT NULL,
    assert text DEFAULT NULL, mode text DEFAULT NULL, message text DEFAULT NULL,
    deferred boolean DEFAULT false, "on" text DEFAULT NULL, enforcement text DEFAULT NULL,
    severity text DEFAULT NULL)
RETURNS void
LANGUAGE plpgsql
AS $$
DECLARE
    advice pg_catalog.text;
BEGIN
    IF ruleset IS NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'a rule needs the name of a rule set';
    END IF;
    INSERT INTO srml.rulesets AS r (name, enforcement, xsd)
    VALUES ($1, coalesce($11, 'enforce'),
            srml._with_rule(NULL, $2, $3, $4, $5, $6, $7, $8, $9, $10, $12))
    ON CONFLICT (name) DO UPDATE SET enforcement = coalesce($11, r.enforcement),
        xsd = srml._with_rule(r.xsd, $2, $3, $4, $5, $6, $7, $8, $9, $10, $12);
EXCEPTION WHEN invalid_parameter_value THEN  -- As in srml._load.
    GET STACKED DIAGNOSTICS advice = PG_EXCEPTION_HINT;
    RAISE invalid_parameter_value USING MESSAGE = pg_catalog.regexp_replace(SQLERRM, '^srml: ', ''),
        HINT = CASE WHEN advice OPERATOR(pg_catalog.<>) '' THEN advice
                    ELSE 'The rules in force are as they were.' END;
END
$$;
COMMENT ON FUNCTION srml.add_rule IS
    'Adds a rule on the table "root": a target with its value, or an assert. Creates the rule set';

CREATE OR REPLACE FUNCTION srml.drop_rule(ruleset text, id text) RETURNS void
LANGUAGE plpgsql
AS $$
BEGIN
    UPDATE srml.rulesets AS r SET xsd = srml._without_rule(r.xsd, id)
    WHERE r.name OPERATOR(pg_catalog.=) ruleset;
    IF NOT FOUND THEN
        PERFORM srml._no_such_ruleset(ruleset);
    END IF;
EXCEPTION WHEN invalid_parameter_value THEN  -- As in srml._load.
    RAISE invalid_parameter_value USING MESSAGE = pg_catalog.regexp_replace(SQLERRM, '^srml: ', ''),
        HINT = 'The view srml.rules lists the rules.';
END
$$;
COMMENT ON FUNCTION srml.drop_rule IS 'Removes one rule from a rule set';

CREATE OR REPLACE FUNCTION srml._no_such_ruleset(ruleset text) RETURNS void
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp
AS $python$ stored_rulesets.no_such_ruleset $python$;
COMMENT ON FUNCTION srml._no_such_ruleset IS 'Raises the error that names the nearest rule set';
