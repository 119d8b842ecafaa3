import type { Column, DatabaseTable } from '@mikro-orm/postgresql';
import { TENANT_COLUMN } from '../contexts/tenant-column.ts';

/** Turns the ORM's idea of a tenant table into the real one, whose keys start with the tenant. */
export function leadWithTenant(
  table: DatabaseTable,
  tenantColumn: Column,
  isTenantTable: (name: string) => boolean,
): void {
  const others = table.getColumns().filter(({ name }) => name !== TENANT_COLUMN);
  for (const { name } of table.getColumns()) table.removeColumn(name);
  for (const column of [tenantColumn, ...others]) table.addColumn(column);

  const indexes = table.getIndexes().map((index) => {
    // Other kinds of index cannot hold a uuid, and SQL that was written out stays as it is.
    if (index.expression || (index.type && index.type !== 'btree')) return index;
    const columnNames = [...new Set([TENANT_COLUMN, ...index.columnNames])];
    const columns =
      index.columns &&
      columnNames.map((name) => index.columns?.find((c) => c.name === name) ?? { name });
    return { ...index, columnNames, columns, composite: true };
  });
  table.setIndexes(indexes);

  for (const key of Object.values(table.getForeignKeys())) {
    if (!isTenantTable(key.referencedTableName.replace(/^public\./, ''))) continue;
    // Without a list of columns, it would clear the tenant too.
    if (/^set (null|default)$/i.test(key.deleteRule ?? '')) {
      key.deleteRule += ` (${key.columnNames.map((name) => `"${name}"`).join(', ')})`;
    }
    key.columnNames = [TENANT_COLUMN, ...key.columnNames];
    key.referencedColumnNames = [TENANT_COLUMN, ...key.referencedColumnNames];
  }
}
