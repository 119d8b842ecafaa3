import { MAIN_STORE } from '../../../contexts/model.ts';
import { LeaseholdError } from '../../../errors.ts';
import { holdTenantLock } from '../../../operations/exclusion.ts';
import type { TenantRecord } from '../../../registry/records.ts';
import { copiesIn, type TenantCopy } from '../../../storage/catalog/copies-in.ts';
import {
  isRestorable,
  isCompleteCopy,
  wasReplaced,
} from '../../../storage/catalog/resident-record.ts';
import { readResident } from '../../../storage/catalog/residents.ts';
import { SHARED_SCHEMA } from '../../../storage/generated-names.ts';
import { planPlacement } from '../../../storage/plan-placement.ts';
import type { FleetServices } from '../../services.ts';
import { attachCopy } from './attach-copy.ts';
import { findCopies, type SearchResult } from './find-copies.ts';
import { repointTenant } from './repoint-tenant.ts';
import { locateTenant, severalCopies } from './locate-tenant.ts';
import { describeGaps } from './search-gaps.ts';

/** Where the data is. With none of it, the configured servers are searched. */
export interface AttachRequest {
  server?: string | undefined;
  database?: string | undefined;
  schema?: string | undefined;
  connectionString?: string | undefined;
  /** The tenant's key, which tells it from the others in shared tables. */
  uid?: string | undefined;
}

/** Registers storage that the registry has lost, or points a tenant at where its data is. */
export function attachTenant(
  services: FleetServices,
  id: string,
  request: AttachRequest,
): Promise<TenantRecord> {
  return holdTenantLock(services.registry, id, async () => {
    const existing = await services.registry.tenants.byName(id);
    const hasLocation = Object.values(request).some((value) => value !== undefined);
    // Storage that is out of reach must not keep the operator from naming other storage.
    const replaced =
      existing &&
      (await isReplaced(services, existing).catch((error: unknown) => {
        if (!hasLocation) throw error;
        return false;
      }));
    if (existing?.id === id && !hasLocation && !replaced) {
      const attached = await repointTenant(services, existing);
      if (attached) return attached;
    }
    const found = await search(services, id, request, replaced ? undefined : existing?.key);
    if (replaced && !hasLocation && found.copies.length === 0)
      throw noSuccessor(existing.id, found);
    const copy = chooseCopy(id, found);
    const displaced = replaced && existing.key !== copy.key ? existing : undefined;
    if (existing && !displaced && (existing.id !== id || existing.key !== copy.key)) {
      const message = `${id} is the id or an alias of another tenant than the one in that storage. Attach it under another id.`;
      throw new LeaseholdError('TENANT_EXISTS', message);
    }
    const known = await services.registry.tenants.byKey(copy.key);
    const attach = async (): Promise<TenantRecord> => {
      if (displaced) await services.registry.tenants.update(displaced, { status: 'deleted' });
      return attachCopy(services, id, copy, known);
    };
    if (!known || known.id.toLowerCase() === id.toLowerCase()) return attach();
    if (known.status === 'deleted' || wasReplaced(copy, known.id))
      return holdTenantLock(services.registry, known.id, attach);
    throw new LeaseholdError('CONFLICT', `That storage holds the data of tenant ${known.id}.`);
  });
}

/** Whether the tenant's storage knows of a deletion that the registry has missed. */
async function isReplaced(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  tenant: TenantRecord,
): Promise<boolean> {
  const placements = await locateTenant(services, tenant, { accepts: isRestorable });
  const main = placements?.find(({ store, managed }) => store === MAIN_STORE && managed);
  const residency = main && (await readResident(services.owner, main, tenant.key));
  return !!residency && wasReplaced(residency, tenant.id);
}

const noSuccessor = (id: string, found: SearchResult): LeaseholdError =>
  new LeaseholdError(
    'CONFLICT',
    `The registry is older than the data: tenant ${id} has been deleted since, and no newer tenant of that id was found.${gapsSentence(found)} Delete it again with \`leasehold tenants remove ${id}\`. \`leasehold tenants restore ${id}\` can then bring it back.`,
  );

const gapsSentence = ({ unsearched }: SearchResult): string =>
  unsearched.length > 0 ? ` These could not be searched: ${describeGaps(unsearched)}.` : '';

async function search(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  id: string,
  request: AttachRequest,
  knownKey: string | undefined,
): Promise<SearchResult> {
  const { server, database, schema, connectionString, uid } = request;
  const at = planPlacement(services.owner.addresses, id, MAIN_STORE, {
    server,
    connectionString,
    trusted: true,
  });
  if (database ?? schema ?? connectionString) {
    const isServerDatabase =
      !connectionString && database === services.owner.addresses.owner(at).database;
    const there = { ...at, database: isServerDatabase ? null : (database ?? null) };
    // Shared tables have many tenants, and the id may tell which is meant.
    const key = uid ?? (schema === SHARED_SCHEMA ? knownKey : undefined);
    const copies = await services.owner.withExistingDatabase(there, (client) =>
      copiesIn(services, client, there, { key, schema, accepts: isCompleteCopy }),
    );
    return { copies: copies ?? [], unsearched: [] };
  }
  const servers = server ? [server] : undefined;
  if (!uid) return findCopies(services, knownKey ? { key: knownKey } : { id }, { servers });
  const inShared = { key: uid, schema: SHARED_SCHEMA, accepts: isCompleteCopy };
  const found = await findCopies(services, inShared, { servers });
  // With a server, the shared tables are named, and no other copy may stand in for theirs.
  if (server || found.copies.length > 0) return found;
  return findCopies(services, { key: uid, accepts: isRestorable });
}

function chooseCopy(id: string, found: SearchResult): TenantCopy {
  const { copies } = found;
  const main = copies.filter(({ placement }) => placement.store === MAIN_STORE);
  const [copy, ...more] = main.length > 0 ? main : copies;
  if (copy && more.length === 0) return copy;
  if (copy) throw severalCopies(id, [copy, ...more]);
  throw new LeaseholdError(
    'NOT_FOUND',
    `No data that a tenant of this deployment has served from was found there.${gapsSentence(found)} \`leasehold doctor\` lists what can be attached.`,
  );
}
