import type { Address } from '../config/settings.ts';
import { messageOf } from '../errors.ts';
import { hostOf } from '../postgres/servers.ts';
import { isRegistered, type Placement, type TenantRecord } from '../registry/records.ts';
import { connectionPurpose } from '../registry/secrets.ts';
import type { Runtime } from '../runtime.ts';
import { registryName, SECRET_REMEDY } from './check-registry.ts';
import type { Report } from './report.ts';

/** A placement that serves, or will serve the next shared tenant. */
export interface Home {
  placement: Placement;
  tenants: TenantRecord[];
}

/** One database, with the placements that are reached there by the same logins. */
export interface InspectedDatabase {
  /** The name of a configured server, or else its host and port. */
  server: string;
  configured: boolean;
  owner: Address;
  request: Address;
  homes: Home[];
}

export interface Survey {
  /** By the registry's clock. */
  startedAt: Date;
  /** All that have storage, whatever their status. */
  tenants: TenantRecord[];
  /** The ids of those with a placement whose address is unknown. */
  unlocated: Set<string>;
  sites: InspectedDatabase[];
}

export const idsOf = (homes: readonly Home[]): string[] =>
  homes.flatMap(({ tenants }) => tenants.map(({ id }) => id));

export const placeName = (server: string, database: string): string =>
  `server ${server}, database ${database}`;

/** Reads the registry, and reports the placements whose address cannot be worked out. */
export async function survey(runtime: Runtime, report: Report): Promise<Survey> {
  const { registry, addresses, servers, settings } = runtime;
  const startedAt = new Date(await registry.now());
  const tenants = await runtime.registry.tenants.allWithStorage();
  const homes = new Map<string, Home>();
  for (const placement of await registry.placements.shared()) {
    const ready = placement.login && Object.hasOwn(settings.servers, placement.server ?? '');
    if (ready) homes.set(placement.id, { placement, tenants: [] });
  }
  for (const tenant of tenants.filter(isRegistered)) {
    for (const placement of Object.values(tenant.placements)) {
      const home = homes.get(placement.id) ?? { placement, tenants: [] };
      homes.set(placement.id, home);
      home.tenants.push(tenant);
    }
  }
  const unlocated = new Set<string>();
  const sites = new Map<string, InspectedDatabase>();
  for (const home of homes.values()) {
    const { id, connection, server } = home.placement;
    try {
      const owner = addresses.owner(home.placement);
      const request = addresses.request(home.placement);
      const name = server ?? servers.nameAt(owner);
      const key = JSON.stringify([name, owner, request]);
      const site = sites.get(key) ?? {
        ...{ server: name ?? hostOf(owner), configured: name !== undefined },
        ...{ owner, request, homes: [] },
      };
      sites.set(key, site);
      site.homes.push(home);
    } catch (error) {
      const about = { where: registryName(settings), tenants: idsOf([home]) };
      for (const tenant of about.tenants) unlocated.add(tenant);
      if (connection && registry.secrets.keyOf(connection, connectionPurpose(id)) < 0) {
        const problem = `None of "secretKeys" opens a tenant's connection string.`;
        report.find({ ...about, check: 'secrets', problem, remedy: SECRET_REMEDY });
        continue;
      }
      const remedy = connection
        ? 'Allow its host in "connections.allowedHosts", or give the tenant another connection string.'
        : `Put "${server}" back into "servers".`;
      report.find({ ...about, check: 'server', problem: messageOf(error), remedy });
    }
  }
  return {
    startedAt,
    tenants,
    unlocated,
    sites: [...sites.values()],
  };
}

/** The keys of the tenants that were being created, moved or purged during the checks. */
export async function unsettledSince(runtime: Runtime, before: Survey): Promise<Set<string>> {
  const busy = await runtime.registry.operations.tenantsBusySince(before.startedAt);
  const stateOf = ({ status, placements }: TenantRecord): string =>
    [
      status,
      ...Object.values(placements)
        .map(({ id }) => id)
        .sort(),
    ].join();
  const then = new Map(before.tenants.map((tenant) => [tenant.key, stateOf(tenant)]));
  const now = new Map(
    (await runtime.registry.tenants.allWithStorage()).map((t) => [t.key, stateOf(t)]),
  );
  const changed = [...then.keys(), ...now.keys()].filter((key) => then.get(key) !== now.get(key));
  return new Set([...busy, ...changed]);
}
