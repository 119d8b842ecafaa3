import {
  DatabaseSchema,
  SchemaComparator,
  SqlSchemaGenerator,
  type AbstractSqlConnection,
  type Column,
} from '@mikro-orm/postgresql';
import pg from 'pg';
import { LeaseEntityManager } from '../contexts/orm/lease-entity-manager.ts';
import { TENANT_COLUMN } from '../contexts/tenant-column.ts';
import type { Module } from '../modules/define-module.ts';
import type { ModuleSet } from '../modules/module-set.ts';
import { quoteIfNeeded } from '../postgres/quote-if-needed.ts';
import { withSearchAllowed } from './find-unusable-indexes.ts';
import { finishSql, withoutPublicSchema } from './finish-sql.ts';
import { indexForeignKeys } from './index-foreign-keys.ts';
import { ignoreTenantInGin, leadGinWithTenant } from './lead-gin-with-tenant.ts';
import { leadWithTenant } from './lead-with-tenant.ts';
import { readPlainIndexes } from './read-plain-indexes.ts';
import { markedByHand, reconcile, reconcileViews } from './reconcile.ts';
import type { ReplayResult } from './replay-migrations.ts';
import { restrictPolicies } from './restrict-policies.ts';
import { useIdentityColumns } from './use-identity-columns.ts';

/** Returns the SQL that makes a module's replayed tables match its entities. */
export async function diffModule(
  client: pg.Client,
  modules: ModuleSet,
  module: Module,
  { createdBy }: ReplayResult,
): Promise<string> {
  const metas = modules.tablesOf(module).filter((meta) => meta.root === meta || meta.tptParent);
  if (metas.length === 0) return '';
  const { config, driver, metadata } = modules.modelOf(module);
  const platform = driver.getPlatform();
  const em = new LeaseEntityManager(config, driver, metadata);
  const comparator = new SchemaComparator(platform);
  const { tenantTables } = driver;
  const byHand = await markedByHand(client);

  const wanted = DatabaseSchema.fromMetadata(metas, platform, config, 'public', em);
  wanted.setTables(wanted.getTables().filter(({ name }) => !byHand.has(name)));
  const tenantColumn = (): Column => ({
    name: TENANT_COLUMN,
    type: 'uuid',
    mappedType: platform.getMappedType('uuid'),
    nullable: false,
  });
  for (const table of wanted.getTables()) {
    for (const index of table.getIndexes()) {
      index.expression &&= withoutPublicSchema(index.expression, table.name);
    }
    if (!tenantTables.has(table.name)) continue;
    leadWithTenant(table, tenantColumn(), (name) => tenantTables.has(name));
    restrictPolicies(table);
  }

  // The ORM reads the schema through this stand-in for its connection, which uses `client`.
  const execute = async (sql: string, params: unknown[] = [], method = 'all'): Promise<unknown> => {
    const { rows } = await client.query(platform.formatQuery(sql, params));
    return method === 'get' ? rows[0] : rows;
  };
  const connection = Object.assign(Object.create(driver.connection) as AbstractSqlConnection, {
    execute,
  });
  const actual = await DatabaseSchema.create(connection, platform, config, 'public', ['public']);
  await readPlainIndexes(client, actual);
  // A table that this module created is not dropped if another module's entity now maps it.
  const mapped = new Set([...metadata].map(({ tableName }) => tableName));
  const abandoned = (name: string): boolean =>
    createdBy.get(name) === module && !mapped.has(name) && !byHand.has(name);
  actual.setTables(
    actual
      .getTables()
      .filter(
        ({ name, schema }) => schema === 'public' && (wanted.hasTable(name) || abandoned(name)),
      ),
  );
  for (const table of wanted.getTables()) {
    const isByHand = (name: string): boolean => byHand.has(`${table.name}.${name}`);
    indexForeignKeys(table, actual.getTable(table.name), isByHand, platform);
    if (tenantTables.has(table.name)) useIdentityColumns(table, actual.getTable(table.name));
  }
  actual.setNamespaces(new Set(['public']));
  for (const table of actual.getTables()) {
    for (const column of table.getColumns()) {
      // An extension's type comes with its schema, which an entity need not name.
      if (column.type !== wanted.getTable(table.name)?.getColumn(column.name)?.type)
        column.type = column.type.replace(/^[^.(]+\./, '');
    }
    if (table.hasColumn(TENANT_COLUMN)) table.addColumn(tenantColumn());
    const wantedTable = wanted.getTable(table.name);
    if (wantedTable) ignoreTenantInGin(table, wantedTable);
    if (wantedTable) reconcile(table, wantedTable, comparator, byHand);
    else table.setTriggers([]);
  }
  await reconcileViews(client, actual, wanted);

  const diff = comparator.compare(actual, wanted);
  diff.removedNativeEnums = [];
  const sql = new SqlSchemaGenerator(em).diffToSQL(diff, { wrap: false, dropTables: true });
  const protections = Object.values(diff.newTables)
    .filter(({ name }) => tenantTables.has(name))
    .map(({ name }) => `call leasehold_catalog.protect(${pg.escapeLiteral(quoteIfNeeded(name))});`);
  const draft = [finishSql(leadGinWithTenant(sql, tenantTables)), '', ...protections]
    .join('\n')
    .trim();
  return draft && withSearchAllowed(client, draft);
}
