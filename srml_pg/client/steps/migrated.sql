CREATE OR REPLACE FUNCTION srml._last_migration() RETURNS integer
LANGUAGE sql STABLE AS $$SELECT @LAST_MIGRATION@$$;
COMMENT ON FUNCTION srml._last_migration IS 'What the ledger says, for a dump that has no rows';
