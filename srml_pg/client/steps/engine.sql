CREATE OR REPLACE FUNCTION srml.version() RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE AS $$SELECT '@VERSION@'$$;
COMMENT ON FUNCTION srml.version() IS 'The installed version of srml-pg';

CREATE OR REPLACE FUNCTION srml._build() RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE AS $$SELECT '@BUILD@'$$;
COMMENT ON FUNCTION srml._build() IS 'A hash of the installed engine, functions and migrations';

CREATE OR REPLACE FUNCTION srml._sources() RETURNS TABLE (path text, content text)
LANGUAGE sql STABLE AS @SOURCES@;
COMMENT ON FUNCTION srml._sources() IS 'The engine''s modules and data; ~XX stands for a byte';

CREATE OR REPLACE FUNCTION srml._bytecode() RETURNS text
LANGUAGE sql STABLE AS $$SELECT ''$$;
COMMENT ON FUNCTION srml._bytecode() IS 'The engine, compiled for the Python that installed it';

CREATE OR REPLACE FUNCTION srml._boot() RETURNS text
LANGUAGE plpython3u STABLE AS @BOOT@;
COMMENT ON FUNCTION srml._boot() IS 'Imports the engine into this connection';

DO LANGUAGE plpython3u $compile$
plpy.execute("SELECT srml._boot()")
from srml_pg.server.boot import cache_bytecode
cache_bytecode("@BUILD@")
$compile$;
