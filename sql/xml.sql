-- Rule sets on XML documents. Each function reads srml.rulesets with the caller's rights.

DROP FUNCTION IF EXISTS srml._validate_text(text, text, boolean);

-- Python is given text, because xml's own output drops the declaration and so miscounts lines.
CREATE OR REPLACE FUNCTION srml._validate_text(
    rulesets text[], document text, strict boolean, phase text)
RETURNS TABLE (
    rule text, path text, line integer, found text, expected text, message text, severity text)
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.validate $python$;
COMMENT ON FUNCTION srml._validate_text IS 'The work of srml.validate_xml';

CREATE OR REPLACE FUNCTION srml.validate_xml(
    rulesets text[], document xml, strict boolean DEFAULT false, phase text DEFAULT '#DEFAULT')
RETURNS TABLE (
    rule text, path text, line integer, found text, expected text, message text, severity text)
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$ SELECT * FROM srml._validate_text($1, $2::text, $3, $4) $$;
COMMENT ON FUNCTION srml.validate_xml(text[], xml, boolean, text) IS
    'What is wrong with a document once all the rule sets have corrected it';

-- These two have no severity, since a program may count on their six columns.
CREATE OR REPLACE FUNCTION srml.validate_xml(ruleset text, document xml, strict boolean)
RETURNS TABLE (rule text, path text, line integer, found text, expected text, message text)
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$ SELECT rule, path, line, found, expected, message FROM srml.validate_xml(ARRAY[$1], $2, $3) $$;
COMMENT ON FUNCTION srml.validate_xml(text, xml, boolean) IS
    'What is wrong with a document; with strict, that includes what the rule set would correct';

CREATE OR REPLACE FUNCTION srml.validate_xml(ruleset text, document xml)
RETURNS TABLE (rule text, path text, line integer, found text, expected text, message text)
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$ SELECT * FROM srml.validate_xml($1, $2, false) $$;
COMMENT ON FUNCTION srml.validate_xml(text, xml) IS
    'What is wrong with a document once the rule set has corrected it';

CREATE OR REPLACE FUNCTION srml.correct_xml(ruleset text, document xml) RETURNS xml
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.correct $python$;
COMMENT ON FUNCTION srml.correct_xml(text, xml) IS
    'The document as the rule set corrects it, whether or not it is then valid';

CREATE OR REPLACE FUNCTION srml.correct_xml(
    rulesets text[], document xml, phase text DEFAULT '#DEFAULT') RETURNS xml
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.correct $python$;
COMMENT ON FUNCTION srml.correct_xml(text[], xml, text) IS
    'The document as all the rule sets correct it, whether or not it is then valid';

-- A CHECK can hold neither a subquery nor a set-returning call.
CREATE OR REPLACE FUNCTION srml.is_valid_xml(ruleset text, document xml) RETURNS boolean
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.is_valid $python$;
COMMENT ON FUNCTION srml.is_valid_xml(text, xml) IS
    'Whether a document keeps every rule as it stands, with no correction. For a CHECK';

CREATE OR REPLACE FUNCTION srml.is_valid_xml(
    rulesets text[], document xml, phase text DEFAULT '#DEFAULT') RETURNS boolean
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.is_valid $python$;
COMMENT ON FUNCTION srml.is_valid_xml(text[], xml, text) IS
    'Whether a document keeps every rule of all the rule sets as it stands. For a CHECK';
