import type { Column, DatabaseTable } from '@mikro-orm/postgresql';
import { TENANT_COLUMN } from '../contexts/tenant-column.ts';
import { codeOf } from '../postgres/sql-lexer.ts';
import { splitStatements } from '../postgres/split-statements.ts';

/** Matches the words before the first bracket of a statement that creates a unique key or a B-tree. */
const KEY_OR_BTREE = /^(create (unique )?index(?!.* using (?!btree$))|alter table .* unique)\b/;

/** Adds the tenant column to the ORM's definition of a table, as the first column of every key. */
export function leadWithTenant(
  table: DatabaseTable,
  tenantColumn: Column,
  isTenantTable: (name: string) => boolean,
): void {
  const others = table.getColumns().filter(({ name }) => name !== TENANT_COLUMN);
  for (const { name } of table.getColumns()) table.removeColumn(name);
  for (const column of [tenantColumn, ...others]) table.addColumn(column);

  const indexes = table.getIndexes().map((index) => {
    if (index.expression) {
      const expression = splitStatements(index.expression).map(withTenantFirst).join(';\n');
      return { ...index, expression };
    }
    // Only a B-tree can index a uuid without an extension. See `leadGinWithTenant`.
    if (index.type && index.type !== 'btree') return index;
    const columnNames = [...new Set([TENANT_COLUMN, ...index.columnNames])];
    const columns =
      index.columns &&
      columnNames.map((name) => index.columns?.find((c) => c.name === name) ?? { name });
    return { ...index, columnNames, columns, composite: true };
  });
  table.setIndexes(indexes);

  for (const key of Object.values(table.getForeignKeys())) {
    if (!isTenantTable(key.referencedTableName.replace(/^public\./, ''))) continue;
    // Without a column list, ON DELETE SET NULL would also clear the tenant column.
    if (/^set (null|default)$/i.test(key.deleteRule ?? '')) {
      key.deleteRule += ` (${key.columnNames.map((name) => `"${name}"`).join(', ')})`;
    }
    key.columnNames = [TENANT_COLUMN, ...key.columnNames];
    key.referencedColumnNames = [TENANT_COLUMN, ...key.referencedColumnNames];
  }
}

/** For an index that is written as SQL. One that names the tenant column is left unchanged. */
function withTenantFirst(sql: string): string {
  const tokens = [...codeOf(sql)];
  const texts = tokens.map(({ text }) => text);
  if (texts.includes(TENANT_COLUMN) || texts.includes(`"${TENANT_COLUMN}"`)) return sql;
  const bracketAt = texts.indexOf('(');
  const bracket = tokens[bracketAt];
  if (!bracket || !KEY_OR_BTREE.test(texts.slice(0, bracketAt).join(' '))) return sql;
  return `${sql.slice(0, bracket.end)}"${TENANT_COLUMN}", ${sql.slice(bracket.end)}`;
}
