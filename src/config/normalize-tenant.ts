import { checkMetadata } from './check-metadata.ts';
import { MAX_IDENTIFIER_BYTES, readConnectionParameters } from './connection/parameters.ts';
import { expandTenantId } from './connection/syntax.ts';
import { ConnectionStringError } from './connection/error.ts';
import { holdsPassword, mayHoldPassword } from './connection/holds-password.ts';
import type { TenantInput } from './tenant-input.ts';
import type { ReportProblem } from './validate/problems.ts';

const MODE_BY_FIELD = {
  connectionString: 'database',
  database: 'database',
  schema: 'schema',
} as const;
const STORAGE_FIELDS = ['connectionString', 'database', 'schema'] as const;

/**
 * Checks the rules that the schema cannot express, and returns a copy of the tenant with `{id}`
 * replaced and with the `mode` that its `connectionString`, `database` or `schema` implies. Any
 * field may be missing: those that failed the schema were removed so that the rest can be checked.
 */
export function normalizeTenant<T extends Partial<TenantInput>>(
  given: T,
  trusted: boolean,
  report: ReportProblem,
): T {
  const tenant = { ...given };

  for (const field of ['name', 'server', 'database', 'schema', 'modules'] as const) {
    const values = [tenant[field]].flat();
    const isSecret = field === 'name' ? holdsPassword : mayHoldPassword;
    if (values.some((value) => value !== undefined && isSecret(value)))
      report(
        [field],
        'looks like a connection string with a password; put it in connectionString instead',
      );
  }

  const [storage, ...others] = STORAGE_FIELDS.filter((field) => tenant[field] !== undefined);
  for (const other of others) report([other], `cannot be given together with ${storage}`);
  if (storage) {
    const implied = MODE_BY_FIELD[storage];
    tenant.mode ??= implied;
    if (tenant.mode !== implied) {
      report(
        ['mode'],
        `is "${tenant.mode}", but ${storage} is for "${implied}" mode; remove one of them`,
      );
    }
  }

  if (tenant.key !== undefined && (tenant.mode ?? 'shared') !== 'shared')
    report(
      ['key'],
      `is for a "shared" tenant of adopted tables, and cannot go with "${tenant.mode}" mode`,
    );

  for (const field of ['database', 'schema'] as const) {
    if (Buffer.byteLength(tenant[field] ?? '') > MAX_IDENTIFIER_BYTES) {
      report(
        [field],
        `is longer than PostgreSQL's limit of ${MAX_IDENTIFIER_BYTES} bytes for a name`,
      );
    }
  }
  if (/^(pg_|information_schema$)/.test(tenant.schema ?? '')) {
    report(['schema'], 'is a name that PostgreSQL reserves');
  }

  const names = new Set([tenant.id?.toLowerCase()]);
  tenant.aliases?.forEach((alias: string | undefined, index) => {
    if (alias === undefined) return;
    if (names.has(alias.toLowerCase()))
      report(['aliases', index], 'repeats the id or another alias');
    names.add(alias.toLowerCase());
  });

  if (tenant.metadata) tenant.metadata = checkMetadata(tenant.metadata, report);

  if (tenant.connectionString !== undefined) {
    tenant.connectionString = expandTenantId(tenant.connectionString, tenant.id ?? 'id');
    try {
      readConnectionParameters(tenant.connectionString, trusted);
    } catch (error) {
      if (!(error instanceof ConnectionStringError)) throw error;
      report(['connectionString'], error.reason);
    }
  }
  return tenant;
}
