import type { DatabaseTable } from '@mikro-orm/postgresql';
import { TENANT_COLUMN } from '../contexts/tenant-column.ts';
import { codeOf, nameOf } from '../postgres/sql-lexer.ts';
import { CREATE_BTREE_GIN } from '../storage/migrate/install-extensions.ts';

/**
 * Makes the tenant column the first of each GIN index that a draft creates on a tenant table.
 * Without it, a look-up in shared tables also reads another index for all of the tenant's rows.
 *
 * A trigram index is left as it is, because there the column costs more pages than it saves. So is
 * one that names the column.
 */
export function leadGinWithTenant(sql: string, tenantTables: ReadonlySet<string>): string {
  const tokens = [...codeOf(sql)];
  let led = '';
  let copiedTo = 0;
  for (const [at, bracket] of tokens.entries()) {
    const [table, using, method] = tokens.slice(Math.max(0, at - 3), at).map(nameOf);
    if (bracket.text !== '(' || using !== 'using' || method !== 'gin') continue;
    const end = tokens.findIndex(({ text }, index) => index > at && text === ';');
    const names = tokens.slice(at, end < 0 ? undefined : end).map(nameOf);
    const isLeft = names.includes(TENANT_COLUMN) || names.includes('gin_trgm_ops');
    if (isLeft || !tenantTables.has(table ?? '')) continue;
    led += `${sql.slice(copiedTo, bracket.end)}"${TENANT_COLUMN}", `;
    copiedTo = bracket.end;
  }
  return led ? `${CREATE_BTREE_GIN}\n${led}${sql.slice(copiedTo)}` : sql;
}

/** A GIN index matches its entity's with the tenant column or without, so neither is drift. */
export function ignoreTenantInGin(actual: DatabaseTable, wanted: DatabaseTable): void {
  const wantedColumns = wanted
    .getIndexes()
    .filter(({ type }) => typeof type === 'string' && type.toLowerCase() === 'gin')
    .map(({ columnNames }) => [TENANT_COLUMN, ...columnNames].join());
  for (const index of actual.getIndexes()) {
    if (index.type !== 'gin' || !wantedColumns.includes(index.columnNames.join())) continue;
    index.columnNames = index.columnNames.slice(1);
    index.columns &&= index.columns.slice(1);
  }
}
