import { isDeepStrictEqual } from 'node:util';
import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { connectionPurpose } from '../../serving/addresses.ts';
import { isRegistered, type TenantRecord } from '../../registry/records.ts';
import { Admin } from './admin.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import type { Runtime } from '../../runtime.ts';

const PAGE = 1000;
const AT_ONCE = 4;

/**
 * Creates the tenants of a file that were never registered, and logs how the others differ from
 * it. One that cannot be created is logged too, and keeps nobody else from being served.
 */
export async function createListedTenants(
  runtime: Runtime,
  inputs: readonly TenantInput[],
): Promise<void> {
  const { registry, log } = runtime;
  for (let start = 0; start < inputs.length; start += PAGE) {
    const page = inputs.slice(start, start + PAGE);
    const ids = page.map(({ id }) => id);
    const records = await registry.select(
      `t.id = any($1) and t.status <> 'provisioning' order by t.status <> 'deleted', t.key`,
      [ids],
    );
    const latest = new Map(records.map((record) => [record.id, record]));
    await inParallel(page, AT_ONCE, async (input) => {
      const record = latest.get(input.id);
      const differences =
        record && (isRegistered(record) ? differencesOf(runtime, input, record) : ['deleted']);
      if (!differences) await create(runtime, input);
      else if (differences.length > 0) {
        log.warn(
          { tenant: input.id, differences },
          'the tenants file differs from the registry, which stands',
        );
      }
    });
  }
}

/** The fields that the input gives and the tenant has otherwise. */
export function differencesOf(
  { secrets }: Runtime,
  input: TenantInput,
  record: TenantRecord,
): string[] {
  const { id, connection, mode, server, database, schema } = record.placements.main;
  const connectionString = connection && secrets.open(connection, connectionPurpose(id));
  const stored: Record<string, unknown> = {
    ...record,
    mode,
    server,
    database,
    schema,
    connectionString,
  };
  return Object.entries(input)
    .filter(([field, value]) => value !== undefined && !isDeepStrictEqual(value, stored[field]))
    .map(([field]) => field);
}

async function create(runtime: Runtime, input: TenantInput): Promise<void> {
  try {
    await new Admin(runtime, { actor: 'tenants file', trusted: true }).register(input);
  } catch (error) {
    // Another instance that starts with the same file may have been first.
    const raced = error instanceof LeaseholdError && error.code === 'TENANT_EXISTS';
    if (raced && (await runtime.registry.byName(input.id))?.id === input.id) return;
    runtime.log.error(
      { tenant: input.id, cause: messageOf(error) },
      'a listed tenant could not be created',
    );
  }
}
