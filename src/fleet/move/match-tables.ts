import { LeaseholdError } from '../../errors.ts';
import type { History } from '../../modules/module-set.ts';
import { hasRows } from './rows.ts';
import type { Site } from './site.ts';
import { carriedColumns, type Column, type Table } from './tables.ts';

const refuse = (message: string): LeaseholdError => new LeaseholdError('CONFLICT', message);

export const noPlaceFor = (table: string): LeaseholdError =>
  refuse(
    `The table ${table} has rows, and no module of this instance creates it. Load its module, or remove the rows.`,
  );

/** Rows must not skip a data migration, or go through one twice. */
export function checkHistories(from: History, to: History): void {
  for (const [module, names] of Object.entries(from)) {
    const others = Object.hasOwn(to, module) ? (to[module] ?? []) : names;
    const odd = [...names, ...others].find((n) => names.includes(n) !== others.includes(n));
    if (odd === undefined) continue;
    throw refuse(
      `Only the ${names.includes(odd) ? 'source' : 'target'} has had the migration ${module}/${odd}. Use an instance of the newest version, after \`leasehold migrate\`.`,
    );
  }
}

export function checkColumns(columns: Pick<Column, 'name' | 'type'>[], target: Table): void {
  const [from = [], to = []] = [columns, carriedColumns(target)].map((list) =>
    list.map(({ name, type }) => `${name} (${type})`),
  );
  if (JSON.stringify(from) === JSON.stringify(to)) return;
  const odd = [...from, ...to].find((column) => from.includes(column) !== to.includes(column));
  throw refuse(
    `The columns of ${target.name} differ between source and target: ${odd ?? 'order'}.`,
  );
}

/** The number of a large object means nothing in another database. */
export async function checkSelfContained(site: Site, table: Table): Promise<void> {
  const column = table.columns.find(({ type }) => /^(oid|lo)(\[\])?$/.test(type));
  if (!column || !(await hasRows(site, table))) return;
  throw refuse(`${table.name}.${column.name} refers to large objects, which are not copied.`);
}

/** The source's table for each of the target's. Throws if any row or column would be left behind. */
export async function matchTables(source: Site, target: Site): Promise<Map<Table, Table>> {
  checkHistories(source.history, target.history);
  const matches = new Map<Table, Table>();
  for (const table of source.tables) {
    await checkSelfContained(source, table);
    const match = target.tables.find(({ name }) => name === table.name);
    if (match) {
      checkColumns(carriedColumns(table), match);
      matches.set(match, table);
    } else if (await hasRows(source, table)) throw noPlaceFor(table.name);
  }
  return matches;
}

const OTHER_TABLES = `
  select case when nspname = $1 then quote_ident(relname) else format('%I.%I', nspname, relname) end as name
  from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p') and not relispartition
    and case when nspname = $1
      then not exists (select from pg_attribute where attrelid = c.oid and attname = 'tenant_id' and not attisdropped)
      else $2 and nspname !~ '^(pg_|information_schema$|leasehold_catalog$)' end
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')`;

/** A schema or database is dropped whole, so it must hold no other rows that the target lacks. */
export async function checkNothingElse(source: Site, target: Site): Promise<void> {
  if (!source.placement.created) return;
  const others = async ({ client, schema }: Site, anywhere: boolean): Promise<string[]> =>
    (await client.query<{ name: string }>(OTHER_TABLES, [schema, anywhere])).rows.map(
      ({ name }) => name,
    );
  const known = await others(target, false);
  for (const name of await others(source, source.placement.mode === 'database')) {
    if (known.includes(name)) continue;
    if ((await source.client.query(`select from ${name} limit 1`)).rowCount) throw noPlaceFor(name);
  }
}
