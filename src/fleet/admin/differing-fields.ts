import { isDeepStrictEqual } from 'node:util';
import type { TenantInput } from '../../config/tenant-input.ts';
import type { TenantRecord } from '../../registry/records.ts';
import type { OwnerConnections } from '../../storage/owner-connections.ts';

/**
 * The names of the fields that are set in `input` and have another value in the tenant's record.
 */
export function differingFields(
  owner: OwnerConnections,
  input: TenantInput,
  record: TenantRecord,
): string[] {
  const { mode, server, database, schema } = record.placements.main;
  const connectionString = owner.addresses.connectionString(record.placements.main);
  const stored: Record<string, unknown> = {
    ...record,
    key: record.adoptedKey,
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
