DO $uninstall$
DECLARE
    discard_rules constant boolean := @DISCARD@;
    search_path constant text := pg_catalog.current_setting('search_path');
    messages constant text := pg_catalog.current_setting('client_min_messages');
    names text;
BEGIN
    SET LOCAL search_path = pg_catalog, pg_temp;
    SET LOCAL client_min_messages = warning;
    IF NOT (SELECT rolsuper FROM pg_roles WHERE rolname = current_user) THEN
        RAISE 'only a superuser can uninstall srml' USING ERRCODE = 'insufficient_privilege';
    END IF;
    PERFORM pg_advisory_xact_lock(x'73726d6c'::int, 0);  -- The lock that installs take.

    IF EXISTS (SELECT FROM pg_class c JOIN pg_roles r ON r.oid = c.relowner
               WHERE c.oid = to_regclass('srml._migrations') AND r.rolsuper) THEN
        -- No rule set may arrive between the count and the drop.
        LOCK TABLE srml.rulesets;
        SELECT string_agg(quote_literal(name), ', ' ORDER BY name) INTO names FROM srml.rulesets;
        IF names IS NOT NULL AND NOT discard_rules THEN
            RAISE 'uninstalling would discard the rule sets %', names
                USING ERRCODE = 'dependent_objects_still_exist',
                      HINT = 'Delete them first, or force the uninstall with --force.';
        END IF;
        DELETE FROM srml.rulesets;

        -- What DROP SCHEMA CASCADE would take along although it is not ours.
        WITH RECURSIVE ours (classid, objid) AS (
            SELECT classid, objid FROM pg_depend
            WHERE refclassid = 'pg_namespace'::regclass AND refobjid = 'srml'::regnamespace
              AND objid NOT IN (SELECT oid FROM pg_class
                                WHERE relkind IN ('r', 'p', 'm') AND relname <> 'rulesets'
                                  AND NOT starts_with(relname, '_')
                                  AND classid = 'pg_class'::regclass)
            UNION
            SELECT d.classid, d.objid
            FROM ours JOIN pg_depend d ON (d.refclassid, d.refobjid) = (ours.classid, ours.objid)
            WHERE d.deptype IN ('a', 'i', 'e') OR d.classid = 'pg_event_trigger'::regclass
        )
        SELECT string_agg(DISTINCT name, ', ' ORDER BY name) INTO names
        FROM pg_depend, regexp_replace(pg_describe_object(classid, objid, objsubid),
                                       '^rule _RETURN on ', '') AS name
        WHERE (classid, objid) NOT IN (TABLE ours)
          AND (refclassid, refobjid) IN (
              TABLE ours UNION ALL SELECT 'pg_namespace'::regclass, 'srml'::regnamespace);
        IF names IS NOT NULL THEN
            RAISE 'these objects depend on srml: %', names
                USING ERRCODE = 'dependent_objects_still_exist',
                      HINT = 'Drop or change them first. Nothing was removed.';
        END IF;

        DROP EXTENSION IF EXISTS srml CASCADE;
        DROP SCHEMA srml CASCADE;
        IF EXISTS (SELECT FROM pg_extension WHERE extname = 'plpython3u'
                   AND obj_description(oid, 'pg_extension') = 'PL/Python3U, added by srml') THEN
            BEGIN
                DROP EXTENSION plpython3u;
            EXCEPTION WHEN dependent_objects_still_exist THEN
                NULL;  -- Other functions have come to use it.
            END;
        END IF;
    END IF;
    PERFORM set_config('client_min_messages', messages, true),
            set_config('search_path', search_path, true);
END
$uninstall$;
