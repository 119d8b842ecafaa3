import { createHash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Settings } from '../config/settings.ts';
import { MAIN_STORE } from '../contexts/model.ts';
import { LeaseholdError } from '../errors.ts';
import { schemaOf, type Adopts } from '../modules/adopts.ts';
import type { ModuleSet } from '../modules/module-set.ts';
import { AdoptedBinding } from '../postgres/adopted-binding.ts';
import {
  statementSuffixFor,
  type AdoptedAccess,
  type PlacementAccess,
} from '../postgres/placement-access.ts';
import type { Endpoint } from '../postgres/endpoint.ts';
import { PlanReuse, RowEstimates } from '../postgres/plan-reuse.ts';
import { ReadTimes } from '../postgres/read-times.ts';
import { ReplicaWatch, type Replicas } from '../postgres/replica-watch.ts';
import { SearchViews } from '../postgres/search-views.ts';
import { replicaName, type Servers } from '../postgres/servers.ts';
import type { CheckFindings } from '../registry/passed-check-store.ts';
import type { Placement } from '../registry/records.ts';
import type { Addresses } from './addresses.ts';
import {
  IsolationCheck,
  type AdoptedTarget,
  type CheckServices,
} from './isolation/isolation-check.ts';

const MAX_SHARED_PLACEMENTS = 256;
/** How many characters of a placement's digest go into its statements' suffix. */
const SUFFIX_LENGTH = 16;

interface PlacementAccessServices extends CheckServices {
  settings: Settings;
  servers: Servers;
  addresses: Addresses;
  modules: ModuleSet;
}

/**
 * Builds the `PlacementAccess` for each placement. All tenants of a shared placement get the same
 * object, so that its isolation is checked once and not for each of them.
 */
export class PlacementAccessFactory {
  readonly #services: PlacementAccessServices;
  /** Keyed by a digest of the placement's id and migrations. */
  readonly #shared = new LRUCache<string, PlacementAccess>({ max: MAX_SHARED_PLACEMENTS });
  readonly #estimates = new RowEstimates();
  readonly #readTimes = new ReadTimes();
  /** Keyed by server name. */
  readonly #watches = new Map<string, ReplicaWatch>();

  constructor(services: PlacementAccessServices) {
    this.#services = services;
  }

  /**
   * Throws `TENANT_UNAVAILABLE` if the placement lacks a migration of this instance's modules. The
   * tenants that have a key in adopted tables share an access of their own.
   */
  accessTo(placement: Placement, tenant: string, hasKey: boolean): PlacementAccess {
    const { id, store, mode, managed, migrations } = placement;
    const adopts = hasKey && store === MAIN_STORE ? this.#services.modules.adopts : undefined;
    const [missing] = managed ? this.#services.modules.pending(store, migrations) : [];
    if (missing) {
      const migration = `${missing.module.name}/${missing.migration.name}`;
      throw new LeaseholdError(
        'TENANT_UNAVAILABLE',
        `The tables of tenant ${tenant} are behind this version: they lack the migration ${migration}. Run \`leasehold migrate\`.`,
      );
    }
    const version = createHash('sha256')
      .update(JSON.stringify(adopts ? [id, migrations, schemaOf(adopts)] : [id, migrations]))
      .digest('base64url');
    const access =
      this.#shared.get(version) ?? this.#build(placement, version.slice(0, SUFFIX_LENGTH), adopts);
    if (mode === 'shared') this.#shared.set(version, access);
    return access;
  }

  /**
   * Handles a notification from the registry. If it is about a placement, the cached objects are
   * dropped, so that isolation is checked again. Those of unshared placements are not cached here:
   * they belong to a `ServedTenant`, which the registry's cache drops on the same notification.
   */
  invalidate(subject: string): void {
    if (subject.startsWith('placement:')) this.#shared.clear();
  }

  #build(placement: Placement, version: string, adopts: Adopts | undefined): PlacementAccess {
    const { addresses } = this.#services;
    const { schema, managed } = placement;
    const endpoint = addresses.requestEndpoint(placement);
    const access: PlacementAccess = {
      endpoint,
      replicas: this.#replicasOf(placement),
      schema,
      managed,
      statementSuffix: statementSuffixFor(version),
      plans: new PlanReuse(this.#estimates, placement),
      readTimes: this.#readTimes,
      triesLightBinding: false,
      searchViews: undefined,
      admit: (requester, key) => check?.admit(requester, key),
      recheck: () => check?.expire(),
    };
    const onFindings = ({ searchViews, lightBinding }: CheckFindings): void => {
      access.searchViews = searchViews.length > 0 ? new SearchViews(searchViews) : undefined;
      access.triesLightBinding = lightBinding;
    };
    const adopted = adopts && this.#addAdoption(access, placement, version, schemaOf(adopts));
    const check = managed
      ? new IsolationCheck(endpoint, placement, this.#services, onFindings, adopted)
      : undefined;
    return access;
  }

  /**
   * Gives the access a twin that has the adopted schema first on its search path. One name can mean
   * two tables there, so the twin has its own prepared statements, estimates and search views.
   */
  #addAdoption(
    access: PlacementAccess,
    placement: Placement,
    version: string,
    schema: string,
  ): AdoptedTarget {
    const adoptedFirst: AdoptedAccess = { adoptedFirst: true, other: access };
    const twin: PlacementAccess = {
      ...access,
      statementSuffix: statementSuffixFor(`${version} adopted`),
      plans: new PlanReuse(this.#estimates, { ...placement, id: `${placement.id} adopted` }),
      adoption: adoptedFirst,
    };
    const managedFirst: AdoptedAccess = { adoptedFirst: false, other: twin };
    access.adoption = managedFirst;
    const schemas = [schema, placement.schema ?? ''];
    return {
      schema,
      onPassed({ state, searchViews }) {
        adoptedFirst.binding = new AdoptedBinding(schemas, state);
        managedFirst.binding = new AdoptedBinding(schemas.toReversed(), state);
        twin.triesLightBinding = access.triesLightBinding;
        twin.searchViews =
          searchViews.length > 0 ? new SearchViews(searchViews, { readsOnly: true }) : undefined;
      },
    };
  }

  #replicasOf(placement: Placement): Replicas | undefined {
    const { settings, servers, addresses } = this.#services;
    const name = placement.server;
    const server = name === null ? undefined : settings.servers[name];
    if (name === null || !server?.replicas.length) return undefined;
    const login = addresses.request(placement);
    const replicaEndpoints = (database: string): Endpoint[] =>
      server.replicas.map((replica, index) => {
        const address = { ...addresses.replica(placement, replica), database };
        return servers.endpoint(address, 'request', replicaName(name, index));
      });
    let watch = this.#watches.get(name);
    if (!watch) {
      const { database } = server.owner;
      const primary = servers.endpoint({ ...login, database }, 'request', name);
      watch = new ReplicaWatch(
        primary,
        replicaEndpoints(database),
        settings.connections.maxReplicaLagMs,
      );
      this.#watches.set(name, watch);
    }
    return { watch, endpoints: replicaEndpoints(login.database) };
  }
}
