DO $check$
DECLARE
    remedy constant text := format(
        'Install the package postgresql-plpython3-%1$s (Debian, Ubuntu) or postgresql%1$s-plpython3'
        ' (RHEL, Fedora) on the server, or use "srml-pg compile", which needs no PL/Python.',
        current_setting('server_version_num')::int / 10000);
BEGIN
    IF EXISTS (SELECT FROM pg_extension WHERE extname = 'srml') THEN
        RAISE 'srml is installed here as an extension, which this script must not change'
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Run "srml-pg extension" on the server, then ALTER EXTENSION srml UPDATE.';
    END IF;
    IF NOT EXISTS (SELECT FROM pg_available_extensions WHERE name = 'plpython3u') THEN
        RAISE 'this server has no plpython3u: it needs the package postgresql-plpython3-%',
            current_setting('server_version_num')::int / 10000
            USING ERRCODE = 'feature_not_supported', HINT = remedy;
    END IF;
    IF NOT EXISTS (SELECT FROM pg_extension WHERE extname = 'plpython3u') THEN
        CREATE EXTENSION plpython3u;
        COMMENT ON EXTENSION plpython3u IS 'PL/Python3U, added by srml';
    END IF;
EXCEPTION WHEN undefined_file THEN
    RAISE 'this server cannot load plpython3u: %', SQLERRM
        USING ERRCODE = 'feature_not_supported', HINT = remedy;
END
$check$;
