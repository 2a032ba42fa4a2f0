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

CREATE OR REPLACE FUNCTION srml._simulate(plan text, suspects text, at_commit boolean)
RETURNS SETOF text
LANGUAGE plpython3u STABLE ROWS 10 SET search_path = pg_catalog, pg_temp SET row_security = off
AS $python$ trigger_calls.simulate $python$;
COMMENT ON FUNCTION srml._simulate IS 'For warn mode: what enforcing would have done with these rows';

CREATE OR REPLACE FUNCTION srml._not_checked(relation text, cause text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp
AS $$
DECLARE
    -- In ASCII, which every client can be sent.
    message constant text := regexp_replace(format(
        'srml: rules in warn mode were not checked for a write to %s: %s', relation, cause),
        '[^[:ascii:]]', '?', 'g');
BEGIN
    IF current_setting('srml.not_checked', true) IS DISTINCT FROM message THEN
        RAISE WARNING USING MESSAGE = set_config('srml.not_checked', message, true);
    END IF;
END
$$;
COMMENT ON FUNCTION srml._not_checked IS 'Says so where warn mode would otherwise have failed a write';
