import { readConnectionParameters } from './connection/parameters.ts';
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
 * Applies the rules that a schema cannot state, fills in `{id}` and sets the mode that the storage
 * implies. Fields that failed the schema are absent, so that the others can still be judged.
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
        'looks like a connection string with a password; give that as connectionString',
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

  for (const field of ['database', 'schema'] as const) {
    if (Buffer.byteLength(tenant[field] ?? '') > 63) {
      report([field], 'is longer than the 63 bytes that PostgreSQL keeps of a name');
    }
  }
  if (/^(pg_|information_schema$)/.test(tenant.schema ?? '')) {
    report(['schema'], 'is a name that PostgreSQL keeps for itself');
  }

  const names = new Set([tenant.id?.toLowerCase()]);
  tenant.aliases?.forEach((alias: string | undefined, index) => {
    if (alias === undefined) return;
    if (names.has(alias.toLowerCase()))
      report(['aliases', index], 'repeats the id or another alias');
    names.add(alias.toLowerCase());
  });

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
