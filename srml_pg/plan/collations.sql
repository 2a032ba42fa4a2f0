-- The collations named $1 that this database can use, as JSON. Run with search_path = pg_catalog.
SELECT json_build_object('schema', n.nspname, 'sql', format('%I.%I', n.nspname, c.collname))::text
FROM pg_collation c JOIN pg_namespace n ON n.oid = c.collnamespace
WHERE c.collname = $1::text::name AND c.collencoding IN (-1, pg_char_to_encoding(getdatabaseencoding()))
