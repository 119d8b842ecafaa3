import pg from 'pg';
import { CASTABLE_TYPES, holdsTables } from './castable-types.ts';
import { failIf } from './fail-if.ts';
import { COMMON_SETTINGS, setConfig } from './own-work.ts';
import type { PlacementAccess } from './placement-access.ts';
import { REFUSE_READ_ONLY_SERVER } from './read-only-server.ts';
import type { Statement } from './statement.ts';

/**
 * An SQL expression for the key of the tenant that the transaction is bound to, or null if there is
 * none. Its text is part of a released stored format and must not change.
 */
export const CURRENT_TENANT = `nullif(current_setting('leasehold.tenant', true), '')::uuid`;

/**
 * SQL for the key of the advisory lock that each of a resident's transactions holds in shared mode.
 * Its text is part of a released stored format too.
 */
export const residentLock = (tenant: string, schema: string): string =>
  `pg_catalog.uuid_hash_extended(${tenant}, pg_catalog.hashtext(${schema}))`;

const setLocal = (name: string, value: string): string => setConfig(name, value, 'transaction');

const READ_ONLY = setLocal('transaction_read_only', `'on'`);

export const SET_READ_ONLY: Statement = { text: `select ${READ_ONLY}`, prepare: true };

type Texts = Record<'readWrite' | 'readOnly', string>;

/** Evaluates the expressions in order. It gives no row, which spares both sides some work. */
const withoutRow = (expressions: readonly string[]): string =>
  `select where pg_catalog.num_nulls(${expressions.join(', ')}) is null`;

function bindingTexts(...calls: string[]): Record<'checked' | 'unchecked', Texts> {
  const settings = Object.entries(COMMON_SETTINGS).map(([name, value]) =>
    setLocal(name, `'${value}'`),
  );
  const all = [...calls, ...settings];
  const texts = (checksServer: boolean): Texts => ({
    readWrite: withoutRow(checksServer ? [REFUSE_READ_ONLY_SERVER, ...all] : all),
    readOnly: withoutRow([...(checksServer ? [REFUSE_READ_ONLY_SERVER] : []), READ_ONLY, ...all]),
  });
  return { checked: texts(true), unchecked: texts(false) };
}

const BIND = bindingTexts('leasehold_catalog.bind($1, $2, $3)');
const NEEDS_FULL_BINDING = 'leasehold: this transaction needs the full binding, and begins again';
const LIGHT_BIND = bindingTexts(
  // At a higher isolation level, the next statement would not see a fence from before the lock.
  failIf(
    `not (pg_catalog.current_setting('transaction_isolation') operator(pg_catalog.=) 'read committed'
      and pg_catalog.pg_try_advisory_xact_lock_shared(${residentLock('$1', '$2')}))`,
    NEEDS_FULL_BINDING,
  ),
  setLocal('leasehold.tenant', '$4'),
  setLocal('leasehold.schema', '$2'),
  setLocal('statement_timeout', '$3'),
);
/** The search path is set last, because PostgreSQL plans a statement anew under another path. */
const CONFIRM_LIGHT_BIND = withoutRow([
  failIf('not exists (table leasehold_catalog.light_binding)', NEEDS_FULL_BINDING),
  setLocal(
    'search_path',
    `pg_catalog.format('%I, pg_temp', pg_catalog.current_setting('leasehold.schema'))`,
  ),
]);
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
  const statement = (variants: typeof BIND, values: (string | null)[]): Statement => ({
    text: textOf(variants, readOnly, checksServer),
    values,
    prepare: true,
  });
  const timeout = String(timeoutMs);
  if (managed) return statement(BIND, [tenantKey, schema, timeout]);
  if (schema) return statement(BIND_UNMANAGED_SCHEMA, [timeout, pg.escapeIdentifier(schema)]);
  return statement(BIND_UNMANAGED_DATABASE, [timeout]);
}

/**
 * Does what `bindingFor` does in a managed placement, without PL/pgSQL, which is slower and which
 * a new connection has to load first. It fails unless the tenant is a resident that is not being
 * moved, the database has no extensions, and the isolation level is read committed.
 */
export function lightBindingFor(
  { schema }: PlacementAccess,
  tenantKey: string,
  timeoutMs: number,
  readOnly: boolean,
  checksServer: boolean,
): Statement[] {
  const text = textOf(LIGHT_BIND, readOnly, checksServer);
  const values = [tenantKey, schema, String(timeoutMs), tenantKey];
  return [
    { text, values, prepare: true },
    { text: CONFIRM_LIGHT_BIND, prepare: true },
  ];
}

function textOf(variants: typeof BIND, readOnly: boolean, checksServer: boolean): string {
  const texts = checksServer ? variants.checked : variants.unchecked;
  return readOnly ? texts.readOnly : texts.readWrite;
}
