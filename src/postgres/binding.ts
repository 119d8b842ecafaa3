import pg from 'pg';
import { CASTABLE_TYPES, holdsTables } from './castable-types.ts';
import { applySettings, COMMON_SETTINGS, setConfig } from './own-work.ts';
import type { PlacementAccess } from './placement-access.ts';
import type { Statement } from './statement.ts';

/**
 * An SQL expression for the key of the tenant that the transaction is bound to, or null if there is
 * none. Its text is part of a released stored format and must not change.
 */
export const CURRENT_TENANT = `nullif(current_setting('leasehold.tenant', true), '')::uuid`;

const setLocal = (name: string, value: string): string => setConfig(name, value, 'transaction');

const READ_ONLY = setLocal('transaction_read_only', `'on'`);

export const SET_READ_ONLY: Statement = { text: `select ${READ_ONLY}`, prepare: true };

type Texts = Record<'readWrite' | 'readOnly', string>;

function bindingTexts(...calls: string[]): Record<'checked' | 'unchecked', Texts> {
  const settings = Object.entries(COMMON_SETTINGS).map(([name, value]) =>
    setLocal(name, `'${value}'`),
  );
  const all = [...calls, ...settings].join(', ');
  const texts = (checksServer: boolean): Texts => ({
    readWrite: applySettings(all, checksServer),
    readOnly: applySettings(`${READ_ONLY}, ${all}`, checksServer),
  });
  return { checked: texts(true), unchecked: texts(false) };
}

const BIND = bindingTexts('leasehold_catalog.bind($1, $2, $3)');
const BIND_UNMANAGED_DATABASE = bindingTexts(setLocal('statement_timeout', '$1'));
/**
 * The path has the tenant's schema, and then those that types like `citext` need. A schema with
 * tables is left out, so that a table which the tenant lacks is never found there.
 */
const BIND_UNMANAGED_SCHEMA = bindingTexts(
  setLocal('statement_timeout', '$1'),
  setLocal(
    'search_path',
    `pg_catalog.concat_ws(', ', $2::pg_catalog.text, (
      select pg_catalog.string_agg(schema::pg_catalog.regnamespace::pg_catalog.text, ', ' order by schema)
      from (select distinct schema from (${CASTABLE_TYPES}) castable offset 0) holders
      where not ${holdsTables('schema')}))`,
  ),
);

/**
 * The statement that binds the current transaction to a tenant, and sets its search path, timeout
 * and `COMMON_SETTINGS`. All of these end with the transaction. An unmanaged placement has no
 * catalog or policies, so no tenant is set there. With `checksServer` it fails on a read-only
 * server.
 */
export function bindingFor(
  { managed, schema }: PlacementAccess,
  tenantKey: string,
  timeoutMs: number,
  readOnly: boolean,
  checksServer = false,
): Statement {
  const statement = (variants: typeof BIND, values: (string | null)[]): Statement => {
    const texts = checksServer ? variants.checked : variants.unchecked;
    return { text: readOnly ? texts.readOnly : texts.readWrite, values, prepare: true };
  };
  const timeout = String(timeoutMs);
  if (managed) return statement(BIND, [tenantKey, schema, timeout]);
  if (schema) return statement(BIND_UNMANAGED_SCHEMA, [timeout, pg.escapeIdentifier(schema)]);
  return statement(BIND_UNMANAGED_DATABASE, [timeout]);
}
