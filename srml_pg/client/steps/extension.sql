-- pg_dump leaves out an extension's rows unless told. The ledger comes back with the script.
DO $dump$
DECLARE
    member oid;
BEGIN
    FOR member IN
        SELECT c.oid FROM pg_class c
        JOIN pg_depend d ON (d.classid, d.objid, d.deptype) = ('pg_class'::regclass, c.oid, 'e')
        WHERE c.relnamespace = 'srml'::regnamespace AND c.relkind IN ('r', 'S')
          AND c.relname <> '_migrations'
        ORDER BY c.relname
    LOOP
        PERFORM pg_extension_config_dump(member, '');
    END LOOP;
END
$dump$;

-- What is generated for a rule set is not part of the extension, or pg_dump would leave it out.
-- But an extension's script may replace only members, and all that it creates becomes one. So
-- those objects join for the rebuild, and leave after it.
DO $rebuild$
DECLARE
    srml constant oid := (SELECT oid FROM pg_extension WHERE extname = 'srml');
    ours constant text[] := ARRAY(
        SELECT classid || '/' || objid FROM pg_depend
        WHERE refclassid = 'pg_extension'::regclass AND refobjid = srml AND deptype = 'e');
    member record;
BEGIN
    FOR member IN
        SELECT o.* FROM pg_depend, pg_identify_object(classid, objid, 0) o
        WHERE refclassid = 'pg_namespace'::regclass AND refobjid = 'srml'::regnamespace
          AND o.type IN ('table', 'sequence', 'function') AND starts_with(o.identity, 'srml._g')
          AND classid || '/' || objid <> ALL (ours)
    LOOP
        EXECUTE format('ALTER EXTENSION srml ADD %s %s', member.type, member.identity);
    END LOOP;

    PERFORM srml._rebuild();

    -- One at a time and types last: in some versions a table takes its types along.
    LOOP
        SELECT o.* INTO member FROM pg_depend, pg_identify_object(classid, objid, 0) o
        WHERE refclassid = 'pg_extension'::regclass AND refobjid = srml AND deptype = 'e'
          AND classid || '/' || objid <> ALL (ours)
        ORDER BY o.type = 'type' LIMIT 1;
        EXIT WHEN NOT FOUND;
        EXECUTE format('ALTER EXTENSION srml DROP %s %s', member.type, member.identity);
    END LOOP;
END
$rebuild$;
