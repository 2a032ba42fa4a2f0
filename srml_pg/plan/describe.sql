-- One table, as JSON. $1 is its schema and $2 its name. Run with search_path = pg_catalog.
-- It runs for every table of a rule set. OFFSET 0 makes it follow indexes, where a plan that was made
-- for a small catalog would read all of one that has grown.
WITH RECURSIVE rel AS (
    SELECT c.*, c.tableoid FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
    WHERE n.nspname = $1::text AND c.relname = $2::text
), typed(attnum, type, modifier) AS (
    SELECT a.attnum, a.atttypid, a.atttypmod FROM rel JOIN pg_attribute a ON a.attrelid = rel.oid
    WHERE a.attnum > 0 AND NOT a.attisdropped
    UNION ALL
    SELECT d.attnum, t.typbasetype, greatest(d.modifier, t.typtypmod)
    FROM typed d, LATERAL (SELECT * FROM pg_type WHERE oid = d.type OFFSET 0) t WHERE t.typtype = 'd'
), part AS (
    SELECT c.oid, n.nspname, c.relname, c.relkind, c.relpersistence
    FROM rel, pg_partition_tree(rel.oid) p, LATERAL (SELECT * FROM pg_class WHERE oid = p.relid OFFSET 0) c
    JOIN pg_namespace n ON n.oid = c.relnamespace
), indexed AS (
    SELECT i.indisprimary, c.relname,
           i.indisunique AND i.indimmediate AND i.indexprs IS NULL
               AND NOT i.indisexclusion
               -- An index may tell values apart that the column itself takes for equal.
               AND NOT EXISTS (
                   SELECT FROM unnest(i.indkey::int2[], i.indcollation::oid[], i.indclass::oid[]) k(attnum, coll, class)
                   JOIN pg_attribute a ON a.attrelid = rel.oid AND a.attnum = k.attnum
                   JOIN typed d ON d.attnum = k.attnum JOIN pg_opclass o ON o.oid = k.class
                   WHERE k.coll <> a.attcollation AND EXISTS (
                             SELECT FROM pg_collation WHERE oid = a.attcollation AND NOT collisdeterministic)
                      OR o.opcintype <> d.type AND EXISTS (
                             SELECT FROM pg_opclass WHERE (opcmethod, opcintype) = (o.opcmethod, d.type) AND opcdefault)
               ) AS is_unique,
           ARRAY(SELECT coalesce(a.attname::text, '')
                 FROM unnest(i.indkey::int2[]) WITH ORDINALITY k(attnum, place)
                 LEFT JOIN pg_attribute a ON a.attrelid = rel.oid AND a.attnum = k.attnum
                 WHERE k.place <= i.indnkeyatts ORDER BY k.place) AS names
    FROM rel JOIN pg_index i ON i.indrelid = rel.oid JOIN pg_class c ON c.oid = i.indexrelid
    WHERE i.indisvalid AND i.indpred IS NULL
)
SELECT json_build_object(
    'owner', pg_get_userbyid(rel.relowner),
    'kind', rel.relkind,
    'utf8', current_setting('server_encoding') = 'UTF8',
    'is_partition', rel.relispartition,
    'inherits', rel.relkind = 'r' AND NOT rel.relispartition AND EXISTS (
        SELECT FROM pg_inherits WHERE rel.oid IN (inhrelid, inhparent)),
    'columns', ARRAY(
        SELECT json_build_object(
            'name', a.attname, 'schema', tn.nspname, 'type', t.typname, 'modifier', d.modifier,
            'is_array', t.typcategory = 'A', 'domain', a.atttypid <> t.oid,
            'not_null', a.attnotnull AND NOT EXISTS (SELECT FROM pg_constraint
                WHERE (conrelid, conkey[1], contype, convalidated) = (a.attrelid, a.attnum, 'n', false)),
            'money', CASE WHEN t.oid IN ('money'::regtype, 'money[]'::regtype) THEN (
                SELECT json_build_array(setting, source !~ 'user|client|session', scale(0::money::numeric))
                FROM pg_settings WHERE name = 'lc_monetary') END,
            'sortable', EXISTS (
                SELECT FROM pg_opclass c JOIN pg_am m ON m.oid = c.opcmethod AND m.amname = 'btree'
                WHERE c.opcintype = t.oid AND c.opcdefault),
            'labels', CASE WHEN t.typtype = 'e' THEN ARRAY(
                SELECT enumlabel FROM pg_enum WHERE enumtypid = t.oid ORDER BY enumsortorder) END,
            'collation', (
                SELECT format('%I.%I', n.nspname, c.collname)
                FROM pg_collation c JOIN pg_namespace n ON n.oid = c.collnamespace
                WHERE c.oid = a.attcollation AND c.collprovider <> 'd'),
            'collated', EXISTS (
                SELECT FROM pg_collation WHERE oid = a.attcollation AND NOT collisdeterministic),
            'equals', (
                SELECT format('OPERATOR(%I.%s)', n.nspname, o.oprname)
                FROM pg_opclass c JOIN pg_am m ON m.oid = c.opcmethod AND m.amname = 'btree'
                JOIN pg_amop p ON p.amopfamily = c.opcfamily AND p.amopstrategy = 3
                              AND p.amoplefttype = t.oid AND p.amoprighttype = t.oid
                JOIN pg_operator o ON o.oid = p.amopopr
                JOIN pg_namespace n ON n.oid = o.oprnamespace
                WHERE c.opcintype = t.oid AND c.opcdefault AND n.nspname <> 'pg_catalog'),
            'generated', (
                SELECT pg_get_expr(adbin, adrelid) FROM pg_attrdef
                WHERE adrelid = rel.oid AND adnum = a.attnum AND a.attgenerated <> ''),
            'inputs', ARRAY(
                SELECT i.attname FROM pg_attrdef f
                JOIN pg_depend p ON (p.classid, p.objid, p.refclassid) = (f.tableoid, f.oid, rel.tableoid)
                JOIN pg_attribute i ON (i.attrelid, i.attnum) = (p.refobjid, p.refobjsubid)
                WHERE a.attgenerated <> '' AND (f.adrelid, f.adnum) = (rel.oid, a.attnum)
                  AND i.attnum > 0 AND i.attnum <> a.attnum ORDER BY 1),
            'default', (
                SELECT d FROM pg_attrdef, pg_get_expr(adbin, adrelid) AS d
                WHERE adrelid = rel.oid AND adnum = a.attnum AND a.attgenerated = ''
                  AND d ~ '^([0-9.]+|true|false|''[[:alnum:] ._-]*''::[a-z ]+)$'),
            'virtual', a.attgenerated = 'v')
        FROM typed d JOIN pg_type t ON t.oid = d.type AND t.typtype <> 'd'
        JOIN pg_namespace tn ON tn.oid = t.typnamespace
        JOIN pg_attribute a ON a.attrelid = rel.oid AND a.attnum = d.attnum
        ORDER BY a.attname),
    'unique_keys', (
        SELECT json_agg(names ORDER BY indisprimary DESC, relname) FROM indexed WHERE is_unique),
    'indexes', (SELECT json_agg(names ORDER BY relname) FROM indexed),
    'foreign_keys', ARRAY(
        SELECT json_build_object(
            'name', k.conname, 'parent', ARRAY[n.nspname, p.relname],
            'temporal', coalesce((to_jsonb(k) -> 'conperiod')::bool, false),
            'enforced', NOT to_jsonb(k) @> '{"conenforced": false}',
            'updates', k.confupdtype IN ('c', 'n', 'd') OR k.confdeltype IN ('n', 'd'),
            'firm', k.convalidated AND NOT k.condeferrable, 'validated', k.convalidated,
            'pairs', ARRAY(
                SELECT ARRAY[a.attname, b.attname]
                FROM unnest(k.conkey, k.confkey) WITH ORDINALITY u(own, other, place)
                JOIN pg_attribute a ON a.attrelid = k.conrelid AND a.attnum = u.own
                JOIN pg_attribute b ON b.attrelid = k.confrelid AND b.attnum = u.other
                ORDER BY u.place))
        FROM pg_constraint k JOIN pg_class p ON p.oid = k.confrelid
        JOIN pg_namespace n ON n.oid = p.relnamespace
        WHERE k.conrelid = rel.oid AND k.contype = 'f' AND k.conparentid = 0
        ORDER BY k.conname),
    'referenced_by', ARRAY(
        SELECT DISTINCT ARRAY[n.nspname, c.relname]
        FROM pg_depend d, LATERAL (SELECT * FROM pg_constraint WHERE oid = d.objid OFFSET 0) k
        JOIN pg_class c ON c.oid = k.conrelid JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE (d.refclassid, d.refobjid, d.classid) = (rel.tableoid, rel.oid, 'pg_constraint'::regclass)
          AND k.confrelid = rel.oid AND k.contype = 'f' AND k.conparentid = 0 ORDER BY 1),
    'cascaded', EXISTS (
        SELECT FROM pg_constraint WHERE conrelid = ANY (rel.oid || ARRAY(SELECT oid FROM part))
          AND (confupdtype IN ('c', 'n', 'd') OR confdeltype IN ('n', 'd'))),
    'persistence', ARRAY(
        SELECT relpersistence FROM part WHERE relkind = 'r'
        UNION SELECT rel.relpersistence WHERE rel.relkind = 'r' ORDER BY 1),
    'partition_key', ARRAY(
        SELECT DISTINCT a.attname FROM part JOIN pg_attribute a ON a.attrelid = part.oid
        JOIN pg_depend d ON (d.classid, d.objid, d.objsubid) = (rel.tableoid, part.oid, a.attnum)
        WHERE rel.relkind = 'p' AND d.deptype = 'i' ORDER BY 1),
    'partitions', ARRAY(
        SELECT ARRAY[nspname::text, relname::text, relkind::text] FROM part
        WHERE oid <> rel.oid ORDER BY nspname, relname)
)::text
FROM rel
