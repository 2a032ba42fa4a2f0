-- The role's default privileges would decide who may use what is created below, so they are set
-- aside until the end of the script.
DO $privileges$
DECLARE
    entry record;
    restore text := '';
BEGIN
    FOR entry IN
        WITH defaults AS (
            SELECT defaclacl AS actual,
                   CASE WHEN defaclnamespace = 0 THEN acldefault(
                       translate(defaclobjtype::text, 'S', 's')::"char", defaclrole) END AS standard,
                   CASE WHEN defaclnamespace = 0 THEN '' ELSE 'IN SCHEMA srml' END AS scope,
                   kind
            FROM pg_default_acl
            JOIN (VALUES ('r', 'TABLES'), ('S', 'SEQUENCES'), ('f', 'FUNCTIONS'), ('T', 'TYPES'),
                         ('n', 'SCHEMAS')) AS kinds (code, kind) ON code = defaclobjtype::text
            WHERE pg_get_userbyid(defaclrole) = current_user
              AND defaclnamespace IN (0, to_regnamespace('srml')::oid)
        )
        SELECT added,
               format('ALTER DEFAULT PRIVILEGES %s GRANT %s ON %s TO %s %s;', scope, privilege_type,
                      kind, who, CASE WHEN is_grantable THEN 'WITH GRANT OPTION' END) AS give,
               format('ALTER DEFAULT PRIVILEGES %s REVOKE %s ON %s FROM %s;', scope, privilege_type,
                      kind, who) AS take
        FROM defaults,
             LATERAL ((SELECT true AS added, * FROM aclexplode(actual)
                       EXCEPT SELECT true, * FROM aclexplode(standard))
                      UNION ALL
                      (SELECT false, * FROM aclexplode(standard)
                       EXCEPT SELECT false, * FROM aclexplode(actual))) AS difference,
             coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') AS who
        ORDER BY added DESC
    LOOP
        EXECUTE CASE WHEN entry.added THEN entry.take ELSE entry.give END;
        restore := CASE WHEN entry.added THEN entry.give ELSE entry.take END || restore;
    END LOOP;
    PERFORM set_config('srml.install_privileges', restore, true);
END
$privileges$;

DO $schema$
DECLARE
    existing pg_namespace;
    stale name;
BEGIN
    SELECT * INTO existing FROM pg_namespace WHERE nspname = 'srml';
    IF NOT FOUND THEN
        CREATE SCHEMA srml;
    ELSIF EXISTS (
        -- Whoever can create here could put a function in the place of one of ours.
        SELECT FROM (SELECT existing.nspowner
                     UNION SELECT grantee FROM aclexplode(existing.nspacl)
                           WHERE privilege_type = 'CREATE') AS creator (role)
        WHERE role NOT IN (SELECT oid FROM pg_roles WHERE rolsuper)
    ) THEN
        RAISE 'a role that is not a superuser owns the schema srml, or can create in it'
            USING ERRCODE = 'insufficient_privilege',
                  HINT = 'Rename that schema, or give it to a superuser and revoke CREATE on it.';
    ELSIF NOT EXISTS (
        SELECT FROM pg_class c JOIN pg_roles r ON r.oid = c.relowner
        WHERE c.relnamespace = existing.oid AND c.relname = '_migrations' AND r.rolsuper
    ) AND EXISTS (
        SELECT FROM pg_depend
        WHERE refclassid = 'pg_namespace'::regclass AND refobjid = existing.oid
          AND classid NOT IN ('pg_extension'::regclass, 'pg_default_acl'::regclass)
    ) THEN
        RAISE 'the schema srml holds objects, but no installation of srml'
            USING ERRCODE = 'duplicate_schema',
                  HINT = 'Rename that schema, or empty it. If DROP EXTENSION left them, run '
                         'DROP SCHEMA srml CASCADE.';
    END IF;

    -- They would call a half-replaced engine for each statement below, and are created anew there.
    FOR stale IN
        SELECT evtname FROM pg_event_trigger e JOIN pg_proc p ON p.oid = e.evtfoid
        WHERE p.pronamespace = existing.oid
    LOOP
        EXECUTE format('DROP EVENT TRIGGER %I', stale);
    END LOOP;
END
$schema$;
COMMENT ON SCHEMA srml IS 'Business rules, and the engine that enforces them';
GRANT USAGE ON SCHEMA srml TO PUBLIC;

-- No unique key: a data-only restore brings these rows a second time, and must not fail on them.
CREATE TABLE IF NOT EXISTS srml._migrations (
    number integer NOT NULL,
    name text NOT NULL,
    applied_at timestamptz NOT NULL DEFAULT now()
);
COMMENT ON TABLE srml._migrations IS 'The migrations that have been applied to this schema';

DO $ledger$
DECLARE
    installed text := '0';
    applied integer := (SELECT max(number) FROM srml._migrations);
BEGIN
    IF to_regprocedure('srml.version()') IS NOT NULL THEN
        installed := srml.version();
    END IF;
    -- A restore of the schema alone brings the tables and an empty ledger. Version 0.1 had one
    -- migration, and no function to say so.
    IF applied IS NULL AND to_regprocedure('srml._last_migration()') IS NOT NULL THEN
        applied := srml._last_migration();
    ELSIF applied IS NULL AND installed <> '0' THEN
        applied := 1;
    END IF;
    PERFORM set_config('srml.install_migrated', coalesce(applied, 0)::text, true);
    IF applied > @LAST_MIGRATION@
        OR string_to_array(substring(installed FROM '^[0-9]+(?:[.][0-9]+)*'), '.')::int[]
         > string_to_array(substring('@VERSION@' FROM '^[0-9]+(?:[.][0-9]+)*'), '.')::int[]
    THEN
        RAISE 'this database has srml % (migration %), newer than this script''s % (migration %)',
            installed, applied, '@VERSION@', @LAST_MIGRATION@
            USING ERRCODE = 'object_not_in_prerequisite_state',
                  HINT = 'Upgrade srml-pg itself to at least that version, then install again.';
    END IF;
END
$ledger$;
