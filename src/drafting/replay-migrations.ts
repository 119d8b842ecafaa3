import pg from 'pg';
import { messageOf } from '../errors.ts';
import type { Migration, Module } from '../modules/define-module.ts';
import type { ModuleSet } from '../modules/module-set.ts';
import { inTransaction } from '../postgres/in-transaction.ts';
import { OwnerSession } from '../postgres/owner-session.ts';
import { upgradeFormat } from '../postgres/upgrade-format.ts';
import { CATALOG_FORMATS } from '../storage/catalog/formats.ts';
import { protectTables } from '../storage/migrate/protect-tables.ts';
import type { ScratchDatabase } from './scratch-database.ts';

const SCHEMA = 'leasehold_draft';
/** The schema that holds the extensions after a replay. */
export const EXTENSIONS_SCHEMA = 'leasehold_extensions';

const TABLES = `
  select nspname as schema, relname as name from pg_class c join pg_namespace n on n.oid = relnamespace
  where relkind in ('r', 'p', 'v', 'm') and nspname !~ '^(pg_|information_schema$|leasehold_catalog$)'
    and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')`;

export interface ReplayResult {
  /** For each table name, the module whose migrations created the table. */
  createdBy: Map<string, Module>;
  /** Why a real placement would refuse these tables, if it would. */
  refusal: string | undefined;
}

/** Runs every migration of one store, and leaves the tables in the schema `public`. */
export async function replayMigrations(
  scratch: ScratchDatabase,
  modules: ModuleSet,
  store: string,
): Promise<ReplayResult> {
  const { login } = scratch;
  const client = new OwnerSession(scratch.client);
  const createdBy = new Map<string, Module>();
  const protection = { schema: SCHEMA, login, globalTables: modules.globalTables(store) };
  await inTransaction(client, () => upgradeFormat(client, 'leasehold_catalog', CATALOG_FORMATS));
  await client.query(
    `create schema ${SCHEMA}; set search_path = ${SCHEMA}, public; set leasehold.maintenance = on`,
  );
  for (const module of modules.managedIn(store)) {
    for (const name of module.extensions ?? []) {
      await client.query(
        `create extension if not exists ${pg.escapeIdentifier(name)} schema public cascade`,
      );
    }
    for (const migration of module.migrations ?? []) await runMigration(client, module, migration);
    const { rows } = await client.query<{ schema: string; name: string }>(TABLES);
    for (const { schema, name } of rows) {
      if (schema !== SCHEMA) {
        throw new Error(
          `A migration of ${module.name} makes ${schema}.${name}. Migrations must name no schema.`,
        );
      }
      if (!createdBy.has(name)) createdBy.set(name, module);
    }
  }
  const refusal = await protectTables(client, { ...protection, final: true }).then(
    () => undefined,
    messageOf,
  );
  // The ORM writes no schema name for tables that are in `public`.
  await client.query(`
    alter schema public rename to ${EXTENSIONS_SCHEMA};
    alter schema ${SCHEMA} rename to public;
    set search_path = public, ${EXTENSIONS_SCHEMA}`);
  return { createdBy, refusal };
}

async function runMigration(
  client: OwnerSession,
  module: Module,
  migration: Migration,
): Promise<void> {
  const { name, up, transaction = true } = migration;
  const query = async <Row>(sql: string, values?: unknown[]): Promise<Row[]> =>
    (await client.query<Row>(sql, values)).rows;
  const apply = (): Promise<unknown> => (typeof up === 'string' ? query(up) : up({ query }));
  try {
    await (transaction ? inTransaction(client, apply) : apply());
  } catch (cause) {
    throw new Error(`The migration ${module.name}/${name} failed: ${messageOf(cause)}`, { cause });
  }
}
