import { MAIN_STORE } from '../../../contexts/model.ts';
import { LeaseholdError } from '../../../errors.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../../registry/records.ts';
import { holdTenant } from '../../exclusion.ts';
import { withExistingDatabase } from '../../../storage/owner-connections.ts';
import { planPlacement, SHARED_SCHEMA } from '../../../storage/plan-placement.ts';
import {
  isLive,
  isRestorable,
  isWhole,
  readResidency,
  wasReplaced,
  withCatalog,
  type Residency,
} from '../../../storage/catalog/residents.ts';
import type { Runtime } from '../../../runtime.ts';
import { closeCopy } from '../../../storage/catalog/close-copy.ts';
import { copiesIn, describeGaps, findCopies, type Copy, type Found } from './find-copies.ts';
import { locateTenant, severalCopies } from './locate-tenant.ts';
import { reviveTenant } from './revive-tenant.ts';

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
  runtime: Runtime,
  id: string,
  request: AttachRequest,
): Promise<TenantRecord> {
  return holdTenant(runtime, id, async () => {
    const holder = await runtime.registry.byName(id);
    const namesPlace = Object.values(request).some((value) => value !== undefined);
    // Storage that is out of reach must not keep the operator from naming other storage.
    const replaced =
      holder &&
      (await isReplaced(runtime, holder).catch((error: unknown) => {
        if (!namesPlace) throw error;
        return false;
      }));
    if (holder?.id === id && !namesPlace && !replaced) {
      const attached = await followData(runtime, holder);
      if (attached) return attached;
    }
    const found = await search(runtime, id, request, replaced ? undefined : holder?.key);
    if (replaced && !namesPlace && found.copies.length === 0) throw noSuccessor(holder.id, found);
    const copy = choose(id, found);
    const displaced = replaced && holder.key !== copy.key ? holder : undefined;
    if (holder && !displaced && (holder.id !== id || holder.key !== copy.key)) {
      const message = `${id} is the id or an alias of another tenant than the one in that storage. Attach it under another id.`;
      throw new LeaseholdError('TENANT_EXISTS', message);
    }
    const known = await runtime.registry.byKey(copy.key);
    const attach = async (): Promise<TenantRecord> => {
      if (displaced) await runtime.registry.update(displaced, { status: 'deleted' });
      return attachCopy(runtime, id, copy, known);
    };
    if (!known || known.id.toLowerCase() === id.toLowerCase()) return attach();
    if (known.status === 'deleted' || wasReplaced(copy, known.id))
      return holdTenant(runtime, known.id, attach);
    throw new LeaseholdError('CONFLICT', `That storage holds the data of tenant ${known.id}.`);
  });
}

/** Whether the tenant's storage knows of a deletion that the registry has missed. */
async function isReplaced(runtime: Runtime, tenant: TenantRecord): Promise<boolean> {
  const placements = await locateTenant(runtime, tenant, { accepts: isRestorable });
  const main = placements?.find(({ store, managed }) => store === MAIN_STORE && managed);
  const residency = main && (await readResidency(runtime, main, tenant.key));
  return !!residency && wasReplaced(residency, tenant.id);
}

const noSuccessor = (id: string, found: Found): LeaseholdError =>
  new LeaseholdError(
    'CONFLICT',
    `The registry is older than the data: tenant ${id} has been deleted since, and no newer tenant of that id was found.${gapsIn(found)} Delete it again with \`leasehold tenants remove ${id}\`. \`leasehold tenants restore ${id}\` can then bring it back.`,
  );

const gapsIn = ({ unsearched }: Found): string =>
  unsearched.length > 0 ? ` These could not be searched: ${describeGaps(unsearched)}.` : '';

/** Points a tenant at wherever its data is. Undefined if that is nowhere. The caller holds its lock. */
export async function followData(
  runtime: Runtime,
  tenant: TenantRecord,
): Promise<TenantRecord | undefined> {
  const placements = await locateTenant(runtime, tenant);
  return placements && reviveTenant(runtime, { ...tenant, placements });
}

/** The caller holds the lock of `id`. `known` is what the registry, or an archive, has of the tenant. */
export async function attachCopy(
  runtime: Runtime,
  id: string,
  { key, details, placement }: Copy,
  known: Partial<TenantRecord> | undefined,
): Promise<TenantRecord> {
  // The stores of a closed copy were closed together.
  const accepts = (other: Residency): boolean =>
    (isWhole(other) && other.details?.closed === details?.closed) || isLive(other);
  const placements = await locateTenant(
    runtime,
    { key, id, placements: known?.placements },
    { chosen: placement, accepts },
  );
  if (!placements) {
    const message = `That is the private database of the module ${placement.store}. Name the tenant's main storage.`;
    throw new LeaseholdError('CONFLICT', message);
  }
  const { name = details?.name ?? id, modules = details?.modules ?? [], limits = {} } = known ?? {};
  const aliases = known?.id === id ? (known.aliases ?? []) : [];
  const tenant = await reviveTenant(runtime, {
    key,
    id,
    name,
    aliases,
    limits,
    modules,
    placements,
  });
  if (known?.placements && isRegistered(known as TenantRecord)) {
    for (const former of Object.values(known.placements))
      await closeFormer(runtime, tenant, former);
  }
  return tenant;
}

async function search(
  runtime: Runtime,
  id: string,
  request: AttachRequest,
  knownKey: string | undefined,
): Promise<Found> {
  const { server, database, schema, connectionString, uid } = request;
  const at = planPlacement(runtime, id, MAIN_STORE, { server, connectionString, trusted: true });
  if (database ?? schema ?? connectionString) {
    const isServers = !connectionString && database === runtime.addresses.owner(at).database;
    const there = { ...at, database: isServers ? null : (database ?? null) };
    // Shared tables have many tenants, and the id may tell which is meant.
    const key = uid ?? (schema === SHARED_SCHEMA ? knownKey : undefined);
    const copies = await withExistingDatabase(runtime, there, (client) =>
      copiesIn(runtime, client, there, { key, schema, accepts: isWhole }),
    );
    return { copies: copies ?? [], unsearched: [] };
  }
  const servers = server ? [server] : undefined;
  if (!uid) return findCopies(runtime, knownKey ? { key: knownKey } : { id }, { servers });
  const inShared = { key: uid, schema: SHARED_SCHEMA, accepts: isWhole };
  const found = await findCopies(runtime, inShared, { servers });
  // With a server, the shared tables are named, and no other copy may stand in for theirs.
  if (server || found.copies.length > 0) return found;
  return findCopies(runtime, { key: uid, accepts: isRestorable });
}

function choose(id: string, found: Found): Copy {
  const { copies } = found;
  const main = copies.filter(({ placement }) => placement.store === MAIN_STORE);
  const [copy, ...more] = main.length > 0 ? main : copies;
  if (copy && more.length === 0) return copy;
  if (copy) throw severalCopies(id, [copy, ...more]);
  throw new LeaseholdError(
    'NOT_FOUND',
    `No data that a tenant of this deployment has served from was found there.${gapsIn(found)} \`leasehold doctor\` lists what can be attached.`,
  );
}

/** Keeps instances that have missed the news out of the copy that the tenant has left. It stays whole. */
async function closeFormer(
  runtime: Runtime,
  tenant: TenantRecord,
  former: Placement,
): Promise<void> {
  const { key } = tenant;
  const current = tenant.placements[former.store] as Placement;
  if (!former.managed || former.id === current.id) return;
  const identityOf = (placement: Placement): Promise<string | undefined> =>
    withCatalog(runtime, placement, async (client) => {
      const [copy] = await copiesIn(runtime, client, placement, {
        key,
        schema: placement.schema ?? '',
      });
      return copy?.identity;
    });
  // One that is out of reach serves nobody.
  const left = await identityOf(former).catch(() => undefined);
  if (left === undefined || left === (await identityOf(current))) return;
  await closeCopy(runtime, tenant, former, 'superseded');
}
