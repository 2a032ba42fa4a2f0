-- Fix the settings that decide what this script means. Its last step puts the caller's back.
SELECT pg_catalog.set_config('srml.install_settings', pg_catalog.json_strip_nulls(pg_catalog.json_build_object(
    'citus.enable_ddl_propagation', pg_catalog.current_setting('citus.enable_ddl_propagation', true),
    'search_path', pg_catalog.current_setting('search_path'),
    'client_min_messages', pg_catalog.current_setting('client_min_messages'),
    'check_function_bodies', pg_catalog.current_setting('check_function_bodies'),
    'standard_conforming_strings', pg_catalog.current_setting('standard_conforming_strings')
))::pg_catalog.text, true) IS NOT NULL AS installing;
SET LOCAL search_path = pg_catalog, pg_temp;
SET LOCAL client_min_messages = warning;
SET LOCAL check_function_bodies = off;
SET LOCAL standard_conforming_strings = on;

DO $check$
BEGIN
    IF coalesce(pg_catalog.current_setting('srml.install_settings', true), '') = '' THEN
        RAISE 'this script must run inside a transaction'
            USING ERRCODE = 'no_active_sql_transaction',
                  HINT = 'Use psql --single-transaction, or the script that "srml-pg sql" prints.';
    END IF;
    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        RAISE 'only a superuser can install srml, because it uses PL/Python'
            USING ERRCODE = 'insufficient_privilege',
                  HINT = '"srml-pg compile" gives the same rules as plain SQL, which needs neither.';
    END IF;
    IF current_setting('server_version_num')::int < 150000 THEN
        RAISE 'srml needs PostgreSQL 15 or later, and this is %', current_setting('server_version')
            USING ERRCODE = 'feature_not_supported';
    END IF;
    -- Citus would copy the functions to its workers, without the tables that they need.
    IF current_setting('citus.enable_ddl_propagation', true) IS NOT NULL THEN
        SET LOCAL citus.enable_ddl_propagation = off;
    END IF;
    -- Of two installs at once, the second waits here and then finds the first one's work.
    PERFORM pg_advisory_xact_lock(x'73726d6c'::int, 0);
END
$check$;
