-- Rule sets on XML documents. Each function reads srml.rulesets with the caller's rights.

-- Python is given text, because xml's own output drops the declaration and so miscounts lines.
CREATE OR REPLACE FUNCTION srml._validate_text(ruleset text, document text, strict boolean)
RETURNS TABLE (rule text, path text, line integer, found text, expected text, message text)
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.validate $python$;
COMMENT ON FUNCTION srml._validate_text IS 'The work of srml.validate_xml';

CREATE OR REPLACE FUNCTION srml.validate_xml(ruleset text, document xml)
RETURNS TABLE (rule text, path text, line integer, found text, expected text, message text)
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$ SELECT * FROM srml._validate_text($1, $2::text, false) $$;
COMMENT ON FUNCTION srml.validate_xml(text, xml) IS
    'What is wrong with a document once the rule set has corrected it';

CREATE OR REPLACE FUNCTION srml.validate_xml(ruleset text, document xml, strict boolean)
RETURNS TABLE (rule text, path text, line integer, found text, expected text, message text)
LANGUAGE sql STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $$ SELECT * FROM srml._validate_text($1, $2::text, $3) $$;
COMMENT ON FUNCTION srml.validate_xml(text, xml, boolean) IS
    'What is wrong with a document; with strict, that includes what the rule set would correct';

CREATE OR REPLACE FUNCTION srml.correct_xml(ruleset text, document xml) RETURNS xml
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.correct $python$;
COMMENT ON FUNCTION srml.correct_xml IS
    'The document as the rule set corrects it, whether or not it is then valid';

-- A CHECK can hold neither a subquery nor a set-returning call.
CREATE OR REPLACE FUNCTION srml.is_valid_xml(ruleset text, document xml) RETURNS boolean
LANGUAGE plpython3u STABLE STRICT SET search_path = pg_catalog, pg_temp
AS $python$ xml_functions.is_valid $python$;
COMMENT ON FUNCTION srml.is_valid_xml IS
    'Whether a document keeps every rule as it stands, with no correction. For a CHECK';
