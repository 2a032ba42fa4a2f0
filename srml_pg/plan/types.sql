-- Each type as JSON, with the casts from it. Row types of tables are left out unless a column has
-- one, since a database may have very many. Run with search_path = pg_catalog.
SELECT json_build_object(
    'oid', t.oid::int8, 'schema', n.nspname, 'name', t.typname, 'label', t.oid::regtype::text,
    'sort', t.typtype, 'category', t.typcategory, 'preferred', t.typispreferred,
    'collatable', t.typcollation <> 0, 'base', t.typbasetype::int8, 'array', t.typarray::int8,
    'element', CASE WHEN e.typarray = t.oid THEN e.oid::int8 ELSE 0 END,
    'subtype', coalesce(r.rngsubtype::int8, 0), 'multirange', coalesce(r.rngmultitypid::int8, 0),
    'range', coalesce((SELECT rngtypid::int8 FROM pg_range WHERE rngmultitypid = t.oid), 0),
    'reads', (SELECT provolatile FROM pg_proc WHERE oid = t.typinput),
    'prints', (SELECT provolatile FROM pg_proc WHERE oid = t.typoutput),
    'labels', CASE WHEN t.typtype = 'e' THEN ARRAY(
        SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) END,
    'casts', ARRAY(
        SELECT json_build_array(casttarget::int8, castcontext, castmethod, castfunc::int8)
        FROM pg_cast WHERE castsource = t.oid ORDER BY casttarget))::text
FROM pg_type t JOIN pg_namespace n ON n.oid = t.typnamespace
LEFT JOIN pg_type e ON e.oid = t.typelem AND t.typcategory = 'A'
LEFT JOIN pg_class c ON c.oid = coalesce(e.typrelid, t.typrelid)
LEFT JOIN pg_range r ON r.rngtypid = t.oid
WHERE t.typisdefined AND (c.oid IS NULL OR c.relkind = 'c' OR t.oid IN (
    SELECT atttypid FROM pg_attribute UNION SELECT typbasetype FROM pg_type))
