-- For srml-pg explain.

CREATE OR REPLACE FUNCTION srml._explain(ruleset text) RETURNS text
LANGUAGE plpython3u STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
AS $python$ explanation.of_ruleset $python$;
COMMENT ON FUNCTION srml._explain IS 'What a write to each table of a rule set wakes, locks and costs';
