import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import { queryOn } from '../../postgres/query.ts';
import { findKey, readTenantRows, type TenantRow } from '../../storage/adopt/tenant-keys.ts';
import { adoptedDatabase, type AdoptionServices } from './adopted-database.ts';

/** The server of a new tenant that has a key: the one with the adopted tables. */
export function serverForKey(services: AdoptionServices, input: TenantInput): string {
  if (!services.modules.adopts)
    throw new LeaseholdError(
      'VALIDATION_FAILED',
      'key is for adopted tables, and no module adopts any.',
    );
  const server = adoptedDatabase(services).placement.server as string;
  if ((input.server ?? server) === server) return server;
  const message = `server must be ${server} for a tenant with a key, since the adopted tables are there.`;
  throw new LeaseholdError('VALIDATION_FAILED', message);
}

/** The tenant's key as the tenants table spells it, or null if the input has none. */
export async function resolveKey(
  services: AdoptionServices,
  { key }: TenantInput,
): Promise<string | null> {
  if (key === undefined) return null;
  const { adopts, placement } = adoptedDatabase(services);
  return services.owner.withDatabase(placement, (client) => findKey(queryOn(client), adopts, key));
}

export function listTenantRows(
  services: AdoptionServices,
  idColumn?: string,
): Promise<TenantRow[]> {
  const { adopts, placement } = adoptedDatabase(services);
  return services.owner.withDatabase(placement, (client) =>
    readTenantRows(queryOn(client), adopts, idColumn),
  );
}
