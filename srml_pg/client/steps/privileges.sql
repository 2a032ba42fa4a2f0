-- A restore gives our objects the target's default privileges, and with --no-acl none of their own.
CREATE OR REPLACE FUNCTION srml._wrong_privileges()
RETURNS TABLE (object text, problem text, remedy text)
LANGUAGE sql STABLE SET search_path = pg_catalog, pg_temp
AS $$
    WITH objects (object, owner, acl, public, forbidden) AS (
        SELECT 'schema srml', nspowner, nspacl, 'USAGE', '{CREATE}'::text[]
        FROM pg_namespace WHERE nspname = 'srml'
        UNION ALL
        SELECT 'function ' || oid::regprocedure, proowner,
               coalesce(proacl, acldefault('f', proowner)),
               CASE WHEN NOT closed THEN 'EXECUTE' END, CASE WHEN closed THEN '{EXECUTE}'::text[] END
        FROM pg_proc, LATERAL (SELECT proname = ANY (@CLOSED@::name[])) AS listed (closed)
        WHERE pronamespace = 'srml'::regnamespace AND proname ~ '^_(?!g[0-9a-f]{7}_)'
        UNION ALL
        SELECT 'table ' || oid::regclass, relowner, relacl,
               CASE relname WHEN '_recorded' THEN 'SELECT' END,
               '{INSERT,UPDATE,DELETE,TRUNCATE,TRIGGER}'
        FROM pg_class WHERE relnamespace = 'srml'::regnamespace AND relkind IN ('r', 'v')
          AND relname ~ '^_(?!g[0-9a-f]{7}_)')
    SELECT object, 'closed to PUBLIC', format('GRANT %s ON %s TO PUBLIC', public, object)
    FROM objects WHERE public IS NOT NULL AND NOT EXISTS (
        SELECT FROM aclexplode(acl) WHERE grantee = 0 AND privilege_type = public)
    UNION ALL
    SELECT object, 'open to ' || role,
           format('REVOKE %s ON %s FROM %s CASCADE', string_agg(privilege_type, ', '), object, role)
    FROM objects, aclexplode(acl), coalesce(nullif(grantee, 0)::regrole::text, 'PUBLIC') AS role
    WHERE privilege_type = ANY (forbidden)
      AND grantee NOT IN (SELECT oid FROM pg_roles WHERE rolsuper)
    GROUP BY object, role
    ORDER BY 1, 2
$$;
COMMENT ON FUNCTION srml._wrong_privileges IS 'Private objects that are too open, or too closed';
