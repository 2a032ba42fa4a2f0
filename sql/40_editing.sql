-- Editing a rule set one rule at a time. The stored XSD stays the only source.

DROP FUNCTION IF EXISTS srml._with_rule(text, text, text, text, text, text, text, text, boolean, text);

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

-- The add_rule of 0.1 took no severity, and beside the new one it would make a call ambiguous. It
-- cannot be dropped, since a user's view or function may depend on it. So it takes another name,
-- and passes its privileges on.
DO $$
DECLARE
    old constant regprocedure := to_regprocedure(
        'srml.add_rule(text, text, text, text, text, text, text, text, boolean, text, text)');
    granted record;
BEGIN
    IF old IS NOT NULL THEN
        EXECUTE format('ALTER FUNCTION %s RENAME TO _add_rule_0_1', old);
        REVOKE ALL ON FUNCTION srml.add_rule FROM PUBLIC;
        FOR granted IN
            SELECT a.* FROM pg_proc p, aclexplode(coalesce(proacl, acldefault('f', proowner))) AS a
            WHERE p.oid = old
        LOOP
            EXECUTE format('GRANT EXECUTE ON FUNCTION srml.add_rule TO %s %s',
                coalesce(nullif(granted.grantee, 0)::regrole::text, 'PUBLIC'),
                CASE WHEN granted.is_grantable THEN 'WITH GRANT OPTION' END);
        END LOOP;
    END IF;
END
$$;
COMMENT ON FUNCTION srml.add_rule IS
    'Adds a rule on the table "root": a target with its value, or an assert. Creates the rule set';

CREATE OR REPLACE FUNCTION srml._add_rule_0_1(
    ruleset text, id text, root text, target text DEFAULT NULL, value text DEFAULT NULL,
    assert text DEFAULT NULL, mode text DEFAULT NULL, message text DEFAULT NULL,
    deferred boolean DEFAULT false, "on" text DEFAULT NULL, enforcement text DEFAULT NULL)
RETURNS void
LANGUAGE sql
AS $$ SELECT srml.add_rule($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) $$;
COMMENT ON FUNCTION srml._add_rule_0_1 IS 'What views and functions that were made under 0.1 call';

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
