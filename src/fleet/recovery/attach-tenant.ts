import { MAIN_STORE } from '../../contexts/model.ts';
import { LeaseholdError } from '../../errors.ts';
import { isRegistered, type Placement, type TenantRecord } from '../../tenants/records.ts';
import { holdTenant } from '../exclusion.ts';
import { residentOf } from '../move/site.ts';
import { withExistingDatabase } from '../owner-client.ts';
import { planPlacement, SHARED_SCHEMA } from '../plan-placement.ts';
import { withCatalog } from '../residents.ts';
import type { Runtime } from '../runtime.ts';
import { copiesIn, findCopies, type Copy, type Found } from './find-copies.ts';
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
    if (holder?.id === id && !namesPlace) {
      const attached = await followData(runtime, holder);
      if (attached) return attached;
    }
    const copy = choose(id, await search(runtime, id, request, holder?.key));
    if (holder && (holder.id !== id || holder.key !== copy.key)) {
      const message = `${id} is the id or an alias of another tenant than the one in that storage. Attach it under another id.`;
      throw new LeaseholdError('TENANT_EXISTS', message);
    }
    const known = await runtime.registry.byKey(copy.key);
    const attach = (): Promise<TenantRecord> => attachCopy(runtime, id, copy, known);
    if (!known || known.id.toLowerCase() === id.toLowerCase()) return attach();
    if (known.status === 'deleted') return holdTenant(runtime, known.id, attach);
    throw new LeaseholdError('CONFLICT', `That storage holds the data of tenant ${known.id}.`);
  });
}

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
  const placements = await locateTenant(
    runtime,
    { key, id, placements: known?.placements },
    placement,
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
      await closeFormer(runtime, former, tenant.placements[former.store] as Placement, key);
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
      copiesIn(runtime, client, there, { key, schema }),
    );
    return { copies: copies ?? [], unsearched: [] };
  }
  const key = uid ?? knownKey;
  const found = await findCopies(runtime, key ? { key } : { id }, {
    servers: server ? [server] : undefined,
  });
  const shared = found.copies.filter((copy) => copy.schema === SHARED_SCHEMA);
  return uid && shared.length > 0 ? { ...found, copies: shared } : found;
}

function choose(id: string, { copies, unsearched }: Found): Copy {
  const main = copies.filter(({ placement }) => placement.store === MAIN_STORE);
  const [copy, ...more] = main.length > 0 ? main : copies;
  if (copy && more.length === 0) return copy;
  if (copy) throw severalCopies(id, [copy, ...more]);
  const gaps =
    unsearched.length > 0 ? ` These could not be searched: ${unsearched.join(', ')}.` : '';
  throw new LeaseholdError(
    'NOT_FOUND',
    `No data that a tenant of this deployment has served from was found there.${gaps} \`leasehold doctor\` lists what can be attached.`,
  );
}

/** Keeps instances that have missed the news out of the copy that the tenant has left. It stays whole. */
async function closeFormer(
  runtime: Runtime,
  former: Placement,
  current: Placement,
  key: string,
): Promise<void> {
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
  await withCatalog(runtime, former, (client) =>
    client.query(
      `update leasehold_catalog.residents set state = 'fenced', move = null where ${residentOf(former, key).resident}`,
    ),
  );
}
