import type { Entity } from '../contexts/model.ts';
import type { CompiledModel } from '../contexts/orm/compile-model.ts';
import { tablesOf } from '../contexts/orm/tables-of.ts';
import { tenantColumnOf, type Adopts } from './adopts.ts';

/**
 * Tells the model which of its entities map adopted tables. A property for a tenant column becomes
 * optional, and is read back after an insert, because the database fills that column in.
 */
export function adoptEntities(
  { metadata, driver }: CompiledModel,
  adopts: Adopts,
  entities: readonly Entity[],
): void {
  const tables = entities.flatMap((entity) => tablesOf(entity, metadata));
  driver.adoptedClasses = new Set(tables.map((meta) => meta.class));
  const namesakes = [...metadata].filter((meta) =>
    tables.includes(meta)
      ? driver.tenantTables.has(meta.tableName)
      : driver.isTenantTable(meta) && tables.some(({ tableName }) => tableName === meta.tableName),
  );
  driver.namesakes = new Map(namesakes.map((meta) => [meta.class, tables.includes(meta)]));
  for (const { tableName, props } of tables) {
    const column = tenantColumnOf(adopts, tableName);
    for (const prop of props) {
      if (prop.fieldNames?.length !== 1 || prop.fieldNames[0] !== column) continue;
      // A fixed default is the old application's, and names one tenant.
      delete prop.default;
      prop.defaultRaw = 'default';
    }
  }
}
