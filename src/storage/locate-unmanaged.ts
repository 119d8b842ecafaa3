import { LeaseholdError } from '../errors.ts';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { queryOn } from '../postgres/query.ts';
import { suffixOf } from '../postgres/role-of-login.ts';
import { hostOf } from '../postgres/host-connector.ts';
import type { Placement } from '../registry/records.ts';
import { warnIfSchemaShared } from './adopt/looks-shared.ts';
import type { StorageServices } from './services.ts';

/**
 * Connects to an unmanaged placement as requests would, and returns its host, database and schema.
 * No policy guards the rows there, so it throws if another tenant uses it or Leasehold manages it.
 */
export async function locateUnmanaged(
  services: Pick<StorageServices, 'owner' | 'registry' | 'log'>,
  placement: Placement,
): Promise<string> {
  const { addresses, servers } = services.owner;
  const address = addresses.request(placement);
  const endpoint = servers.endpoint(address, 'owner', placement.server ?? undefined);
  const found = await servers.withClient(
    endpoint,
    async (client: OwnerSession) => {
      const { rows } = await client.query<{
        schema: string;
        role: string;
        usable: boolean;
        ours: boolean;
        adopted: boolean;
      }>(
        `select nspname as schema, session_user as role, has_schema_privilege(n.oid, 'usage') as usable, exists (
         select from pg_class c join pg_namespace o on o.oid = relnamespace
         where relname = 'leasehold_counters' and (o.oid = n.oid or $1::name is null)) as ours, exists (
         select from pg_policy join pg_class c on c.oid = polrelid
         where polname = 'leasehold_others' and (relnamespace = n.oid or $1::name is null)) as adopted
       from pg_namespace n where nspname = coalesce($1::name, current_schema())`,
        [placement.schema],
      );
      return (
        rows[0] && {
          ...rows[0],
          warning: await warnIfSchemaShared(queryOn(client), placement.schema),
        }
      );
    },
    { keepsDefaults: true },
  );
  if (!found)
    throw new LeaseholdError('VALIDATION_FAILED', 'schema names a schema that does not exist.');
  if (!found.usable) {
    const message = `The login may not use the schema ${found.schema}. Grant it USAGE.`;
    throw new LeaseholdError('VALIDATION_FAILED', message);
  }
  const locationAt = (server: string): string =>
    JSON.stringify([server, address.database, found.schema]);
  const isTaken = (where: string): Promise<boolean> =>
    services.registry.placements.isLocationTaken(where, placement.id);
  // Behind one pooler, the login's suffix tells the servers apart. Earlier releases recorded none.
  const suffix = suffixOf(address.user, found.role) ?? '';
  const location = locationAt(hostOf(address) + suffix);
  const taken =
    (await isTaken(location)) || (suffix !== '' && (await isTaken(locationAt(hostOf(address)))));
  if (found.adopted) {
    const message =
      "That storage has adopted tables, which hold every tenant's rows. Register the tenant with a key.";
    throw new LeaseholdError('CONFLICT', message);
  }
  if (found.ours || taken) {
    throw new LeaseholdError('CONFLICT', 'That storage holds the data of another tenant.');
  }
  if (found.warning)
    services.log.warn({ database: address.database, schema: found.schema }, found.warning);
  return location;
}
