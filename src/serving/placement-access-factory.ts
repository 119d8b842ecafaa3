import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Address, Settings } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { Log } from '../log.ts';
import type { ModuleSet } from '../modules/module-set.ts';
import { statementSuffixFor, type PlacementAccess } from '../postgres/placement-access.ts';
import type { Endpoint } from '../postgres/endpoint.ts';
import { ReplicaWatch, type Replicas } from '../postgres/replica-watch.ts';
import { replicaName, type Servers } from '../postgres/servers.ts';
import type { Placement } from '../registry/records.ts';
import type { Addresses } from './addresses.ts';
import { IsolationCheck } from './isolation/isolation-check.ts';
import type { PlacementCatalog } from './isolation/placement-catalog.ts';

interface Parts {
  settings: Settings;
  servers: Servers;
  addresses: Addresses;
  modules: ModuleSet;
  log: Log;
  catalog: PlacementCatalog;
}

/** Builds the route to each placement. The residents of a shared placement get the same one. */
export class PlacementAccessFactory {
  readonly #parts: Parts;
  readonly #shared = new LRUCache<string, PlacementAccess>({ max: 256 });
  readonly #watches = new Map<string, ReplicaWatch>();

  constructor(parts: Parts) {
    this.#parts = parts;
  }

  /** Throws for a placement that lacks migrations which this code needs. */
  to(placement: Placement, tenant: string): PlacementAccess {
    const { id, store, mode, managed, migrations } = placement;
    const [behind] = managed ? this.#parts.modules.pending(store, migrations) : [];
    if (behind) {
      const lacking = `${behind.module.name}/${behind.migration.name}`;
      throw new LeaseholdError(
        'TENANT_UNAVAILABLE',
        `The tables of tenant ${tenant} are behind this version: they lack the migration ${lacking}. Run \`leasehold migrate\`.`,
      );
    }
    const version = createHash('sha256')
      .update(JSON.stringify([id, migrations]))
      .digest('base64url');
    const route =
      this.#shared.get(version) ?? this.#build(placement, statementSuffixFor(version.slice(0, 16)));
    if (mode === 'shared') this.#shared.set(version, route);
    return route;
  }

  /** A notice about a placement has it checked again. Unshared routes go with their tenants. */
  invalidate(subject: string): void {
    if (subject.startsWith('placement:')) this.#shared.clear();
  }

  #build(placement: Placement, statementSuffix: string): PlacementAccess {
    const { addresses, catalog, log } = this.#parts;
    const { schema, managed } = placement;
    const endpoint = addresses.requestEndpoint(placement);
    const check = managed ? new IsolationCheck(endpoint, placement, catalog, log) : undefined;
    const replicas = this.#replicasOf(placement);
    return {
      endpoint,
      replicas,
      schema,
      managed,
      statementSuffix,
      admit: (requester, key) => check?.admit(requester, key),
      recheck: () => check?.expire(),
    };
  }

  #replicasOf(placement: Placement): Replicas | undefined {
    const { settings, servers, addresses } = this.#parts;
    const name = placement.server;
    const server = name === null ? undefined : settings.servers[name];
    if (name === null || !server?.replicas.length) return undefined;
    const login = addresses.request(placement);
    const on = (database: string): Endpoint[] =>
      server.replicas.map((replica, index) => {
        const address: Address = {
          ...replica,
          database,
          user: login.user,
          password: login.password,
        };
        return servers.endpoint(address, 'request', replicaName(name, index));
      });
    let watch = this.#watches.get(name);
    if (!watch) {
      const { database } = server.owner;
      const primary = servers.endpoint({ ...login, database }, 'request', name);
      watch = new ReplicaWatch(primary, on(database), settings.connections.maxReplicaLagMs);
      this.#watches.set(name, watch);
    }
    return { watch, endpoints: on(login.database) };
  }
}
