import pg from 'pg';
import { inTransaction } from '../postgres/in-transaction.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { EXACT_TEXT } from './catalog/formats.ts';
import { readSchemaStripper } from './schema-stripper.ts';
import { objectsIn } from '../postgres/search-path.ts';
import { sequenceOptions } from './sequences/tenant-sequences.ts';
import { summaryQuery } from './summary-query.ts';

/**
 * Maps the name of each object that stores rows, or decides which rows are accepted, to its
 * definition. Two placements have equal shapes if they had the same migrations and no other change.
 */
export type Shape = Record<string, string>;

/** The prefix of the key under which a `Shape` summarizes the rows of a global table. */
export const ROWS_OF = 'the rows of ';

interface ShapeEntry {
  name: string;
  definition: string;
  /** If true, `definition` is a query, and the real definition is the `value` that it returns. */
  computed: boolean;
}

/**
 * Selects each `ShapeEntry` of the schema `$1`. A digest of the result is stored, so the names and
 * definitions must not change. List and range partitions are left out, because an import adds a
 * default partition when one is missing. So is NOT VALID, which an import may add to a constraint.
 */
const SHAPE_ENTRIES = `
  with objects as (select classid, objid from (${objectsIn('$1::text')}) o where not in_extension),
  relations as (
    select c.*, format('%s %I', case relkind when 'm' then 'materialized view' else 'table' end, relname) as name
    from objects, lateral (select oid, relname, relkind, relispartition from pg_class where oid = objid offset 0) c
    where classid = 'pg_class'::regclass and relkind in ('r', 'p', 'm')
  )
  select name, '' as definition, false as computed from relations where not relispartition

  union all select format('column %I of %s', attname, name),
    concat_ws(' ', format_type(atttypid, atttypmod), attnotnull, attgenerated, attcollation::regcollation), false
  from relations r, lateral (select * from pg_attribute where attrelid = r.oid and attnum > 0 and not attisdropped offset 0) a
  where relkind <> 'm' and not relispartition

  union all select format('constraint %I on %s', conname, name), replace(pg_get_constraintdef(k.oid), ' NOT VALID', ''), false
  from relations r, lateral (select * from pg_constraint where conrelid = r.oid offset 0) k
  where contype <> 'n' and conparentid = 0 and conislocal

  union all select format('index %I', i.relname), pg_get_indexdef(indexrelid), false
  from relations r, lateral (select * from pg_index where indrelid = r.oid and indisunique offset 0) x,
    lateral (select relname, relispartition from pg_class where oid = indexrelid offset 0) i
  where not i.relispartition

  union all select 'the partitions of ' || name, array(
    select (select pg_get_expr(relpartbound, oid) from pg_class where oid = inhrelid)
    from pg_inherits where inhparent = r.oid order by 1)::text, false
  from relations r where relkind = 'p' and (select partstrat from pg_partitioned_table where partrelid = r.oid) = 'h'

  union all select format('sequence %I', relname), ${sequenceOptions('objid')}, false
  from objects, lateral (select relname, relkind from pg_class where oid = objid offset 0) c
  where classid = 'pg_class'::regclass and relkind = 'S'

  union all select format('type %I', typname), concat_ws(' ', format_type(typbasetype, typtypmod), typnotnull,
    array(select enumlabel from pg_enum where enumtypid = t.oid order by enumsortorder),
    array(select replace(pg_get_constraintdef(oid), ' NOT VALID', '') from pg_constraint where contypid = t.oid order by 1),
    array(select attname || ' ' || format_type(atttypid, atttypmod) from pg_attribute
      where attrelid = typrelid and not attisdropped order by attnum)), false
  from objects, lateral (select * from pg_type where oid = objid offset 0) t where classid = 'pg_type'::regclass

  union all select format('function %I(%s)', proname, oidvectortypes(proargtypes)),
    coalesce(pg_get_function_sqlbody(p.oid), prosrc), false
  from objects, lateral (select * from pg_proc where oid = objid offset 0) p where classid = 'pg_proc'::regclass

  union all select format('%s in publication %I', name, pubname), '', false
  from relations r, lateral (select prpubid from pg_publication_rel where prrelid = r.oid offset 0) m
    join pg_publication p on p.oid = prpubid

  union all select format('the schema in publication %I', pubname), '', false
  from pg_publication_namespace join pg_publication p on p.oid = pnpubid
  where pnnspid = (select oid from pg_namespace where nspname = $1::text)

  -- Requests may read each global table. Any other was made by hand, and can be of any size.
  union all select '${ROWS_OF}' || name, query, true
  from relations r, lateral (select ${summaryQuery('r.oid')}) s (query)
  where query is not null and not row_security_active(r.oid)
    and exists (select from pg_class, aclexplode(relacl) where oid = r.oid and grantee <> relowner)`;

/** If a transaction is open, this changes its search path and text formats until it ends. */
export async function readShape(client: OwnerSession, schema: string): Promise<Shape> {
  if (!client.inTransaction) return inTransaction(client, () => readShape(client, schema));
  const settings = [
    ...EXACT_TEXT,
    `set search_path = ${pg.escapeIdentifier(schema)}`,
    'set jit = off',
  ];
  await client.query(settings.map((setting) => setting.replace('set', 'set local')).join(';'));
  const local = await readSchemaStripper(client, schema);
  const shape: Shape = {};
  const { rows } = await client.query<ShapeEntry>(`${SHAPE_ENTRIES} order by 1`, [schema]);
  for (const { name, definition, computed } of rows) {
    const result = computed ? await client.query<{ value: string }>(definition) : undefined;
    shape[local(name)] = result?.rows[0]?.value ?? local(definition);
  }
  return shape;
}
