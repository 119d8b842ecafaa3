import pg from 'pg';
import type { PlacementAccess } from './placement-access.ts';
import type { Statement } from './statement.ts';

/** The tenant that the current transaction is bound to, as SQL. Null when there is none. */
export const CURRENT_TENANT = `nullif(current_setting('leasehold.tenant', true), '')::uuid`;

/** PostgreSQL's own defaults, which the ORM's parsers and the lexer depend on. */
export const TEXT_FORMATS = {
  datestyle: 'ISO',
  intervalstyle: 'postgres',
  extra_float_digits: '1',
  bytea_output: 'hex',
  standard_conforming_strings: 'on',
};

const setLocal = (name: string, value: string): string =>
  `pg_catalog.set_config('${name}', ${value}, true)`;

const READ_ONLY = setLocal('transaction_read_only', `'on'`);

export const SET_READ_ONLY: Statement = { text: `select ${READ_ONLY}`, prepare: true };

function bindingTexts(...calls: string[]): { readWrite: string; readOnly: string } {
  const formats = Object.entries(TEXT_FORMATS).map(([name, value]) => setLocal(name, `'${value}'`));
  const all = [...calls, ...formats].join(', ');
  return { readWrite: `select ${all}`, readOnly: `select ${READ_ONLY}, ${all}` };
}

const BIND = bindingTexts('leasehold_catalog.bind($1, $2, $3)');
const BIND_UNMANAGED = bindingTexts(
  setLocal('statement_timeout', '$1'),
  setLocal('search_path', `coalesce($2, pg_catalog.current_setting('search_path'))`),
);

/** Binds the rest of the transaction to the tenant. Nothing of it outlives the transaction. */
export function bindingFor(
  { managed, schema }: PlacementAccess,
  tenantKey: string,
  timeoutMs: number,
  readOnly: boolean,
): Statement {
  const texts = managed ? BIND : BIND_UNMANAGED;
  const values = managed
    ? [tenantKey, schema, String(timeoutMs)]
    : [String(timeoutMs), schema && pg.escapeIdentifier(schema)];
  return { text: readOnly ? texts.readOnly : texts.readWrite, values, prepare: true };
}
