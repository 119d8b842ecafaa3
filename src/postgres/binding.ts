import pg from 'pg';
import type { PlacementAccess } from './placement-access.ts';
import type { Statement } from './statement.ts';

/**
 * An SQL expression for the key of the tenant that the transaction is bound to, or null if there is
 * none. Its text is part of a released stored format and must not change.
 */
export const CURRENT_TENANT = `nullif(current_setting('leasehold.tenant', true), '')::uuid`;

/**
 * PostgreSQL's default text formats. The ORM's parsers and our lexer depend on them, so every
 * transaction sets them, whatever the server's configuration says.
 */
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

/**
 * The statement that binds the current transaction to a tenant, and sets its search path, timeout
 * and text formats. All of these settings end with the transaction. An unmanaged placement has no
 * catalog or policies, so no tenant is set there.
 */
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
