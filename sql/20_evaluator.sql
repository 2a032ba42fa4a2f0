-- Where generated triggers hand a row to Python. These run with the caller's rights, and "plan"
-- names a function in this schema, where only a superuser can create one.

CREATE OR REPLACE FUNCTION srml._judge(plan text, suspects text) RETURNS SETOF text
LANGUAGE plpython3u STABLE ROWS 10 SET search_path = pg_catalog, pg_temp SET row_security = off
AS $python$ trigger_calls.judge $python$;
COMMENT ON FUNCTION srml._judge IS 'The evaluator''s verdict on rows that SQL could not prove';

CREATE OR REPLACE FUNCTION srml._wanted(
    plan text, rule integer, new_row text[], old_row text[], stored_row text[]) RETURNS text[]
LANGUAGE plpython3u STABLE SET search_path = pg_catalog, pg_temp SET row_security = off
AS $python$ trigger_calls.wanted $python$;
COMMENT ON FUNCTION srml._wanted IS 'The evaluator''s correction, where SQL cannot compute it';
