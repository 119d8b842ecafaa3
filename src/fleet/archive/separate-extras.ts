import type { ModuleSet } from '../../modules/module-set.ts';
import type { CopySession } from '../../storage/copy/copy-session.ts';
import { LARGE_OBJECTS, OWN_SCHEMAS } from '../../storage/copy/find-extras.ts';
import { fitColumns } from '../../storage/copy/fit-columns.ts';
import { checkVisible, mayHaveRows } from '../../storage/copy/hidden-rows.ts';
import type { Table } from '../../storage/copy/tables.ts';
import { ROWS_OF } from '../../storage/placement-shape.ts';
import { findAttachedRows } from '../../storage/remove/attached-rows.ts';
import type { MigratedSchema } from './compare-with-migrations.ts';
import { likelyRoleOf } from '../../postgres/role-of-login.ts';

/**
 * Which parts of a placement its migrations created. It is either all of them, or those in a
 * `MigratedSchema`, or unknown because the placement could not be compared with its migrations.
 */
export type MigratedParts = 'all' | MigratedSchema | 'unknown';

/** Something that holds data: a table, a materialized view, a sequence or the large objects. */
interface DataObject {
  /** Its kind and name, as shown in messages. */
  name: string;
  /** Its unquoted name, if it is in the placement's schema. */
  relation: string | null;
  /** Its key in the placement's `Shape`. */
  part: string;
  /** Whether the request login has privileges on it, as on every table that a migration creates. */
  granted: boolean;
  /** Whether it has the policy that isolates tenants. */
  guarded: boolean;
  /**
   * Whether it is a materialized view or a column's sequence. Nothing on these shows whether a
   * migration created them.
   */
  derived: boolean;
}

/**
 * Lists each `DataObject` in the schema `$1`, or in the whole database if `$2` is true. `$3` is the
 * request login.
 */
const DATA_OBJECTS = `
  select format('%s %s', kind, c.oid::regclass) as name,
    case when nspname = $1::text then relname::text end as relation,
    format('%s %I', kind, relname) as part,
    exists (select from aclexplode(relacl) join pg_roles r on r.oid = grantee where rolname = ${likelyRoleOf('$3')}) as granted,
    exists (select from pg_policy where polrelid = c.oid and polname = 'leasehold_tenant') as guarded,
    relkind = 'm' or relkind = 'S' and exists (select from pg_depend
      where classid = 'pg_class'::regclass and objid = c.oid and deptype in ('a', 'i')) as derived
  from pg_class c join pg_namespace n on n.oid = relnamespace,
    lateral (select case relkind when 'S' then 'sequence' when 'm' then 'materialized view' else 'table' end) k (kind)
  where relkind in ('r', 'p', 'm', 'S') and not relispartition and (nspname = $1::text or $2 and nspname !~ ${OWN_SCHEMAS})
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
  union all select name, null, name, false, false, false from (${LARGE_OBJECTS}) objects (name) where $2
  order by 1`;

/**
 * Splits the tenant's data in two. The returned session has only the tables and columns that
 * migrations created, which any import can load. `extras` names the rest. In shared tables, only
 * the tenant's own rows and the rows that refer to them count.
 */
export async function separateExtras(
  modules: ModuleSet,
  session: CopySession,
  migratedParts: MigratedParts,
): Promise<{ session: CopySession; extras: string[] }> {
  const { client, schema, placement, key } = session;
  const migrated = typeof migratedParts === 'object' ? migratedParts : undefined;
  const globalTables = modules.globalTables(placement.store);
  const isMigrated = (object: DataObject, table: Table | undefined): boolean => {
    if (object.relation === null) return false;
    if (migrated) return Object.hasOwn(migrated.shape, object.part);
    if (migratedParts === 'all' || object.derived) return true;
    // Without a comparison, go by the policy and the grants that migrated tables get.
    return table ? object.guarded : object.granted || globalTables.includes(object.relation);
  };
  const shared = placement.mode === 'shared';
  const attached = await findAttachedRows(client, schema, key);
  const mayHoldTenantData = async (
    { name }: DataObject,
    table: Table | undefined,
  ): Promise<boolean> =>
    !shared ||
    attached.some((attachment) => `table ${attachment.table}` === name) ||
    (!!table && (await mayHaveRows(session, table)));

  const { rows } = await client.query<DataObject>(DATA_OBJECTS, [
    schema,
    placement.mode === 'database',
    placement.login,
  ]);
  const tables: Table[] = [];
  const extras: string[] = [];
  for (const object of rows) {
    const table = session.tables.find(({ name }) => name === object.relation);
    if (!isMigrated(object, table)) {
      if (await mayHoldTenantData(object, table)) extras.push(object.name);
    } else if (table) {
      checkVisible(table);
      const fit = fitColumns(
        table,
        migrated?.tables.find(({ name }) => name === table.name) ?? table,
      );
      tables.push(fit.table);
      extras.push(...fit.extras);
    } else if (!shared && migrated?.altered.includes(ROWS_OF + object.part)) {
      extras.push(`changes to ${ROWS_OF}${object.name}`);
    }
  }
  for (const { table, inherits } of attached) if (inherits) extras.push(`table ${table}`);
  return {
    session: {
      ...session,
      tables: session.tables.flatMap(({ name }) => tables.filter((table) => table.name === name)),
    },
    extras: [...new Set(extras)],
  };
}
