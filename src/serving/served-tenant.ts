import { deepFreeze } from '../config/deep-freeze.ts';
import type { Settings } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { Tenant } from '../modules/define-module.ts';
import type { PlacementAccess } from '../postgres/placement-access.ts';
import type { SessionTenant } from '../postgres/session-tenant.ts';
import type { TenantRecord } from '../registry/records.ts';
import type { PlacementAccessFactory } from './placement-access-factory.ts';

/** A tenant's record, plus the values that requests need from it, computed once and cached. */
export class ServedTenant implements SessionTenant {
  readonly record: TenantRecord;
  readonly key: string;
  readonly id: string;
  readonly adoptedKey: string | null;
  readonly limits: Settings['limits'];
  /** The tenant as handlers see it. It is frozen, because all of the tenant's requests share it. */
  readonly view: Tenant;
  readonly #accessFactory: PlacementAccessFactory;
  readonly #byStore: Record<string, PlacementAccess | undefined> = Object.create(null) as never;

  constructor(
    record: TenantRecord,
    defaults: Settings['limits'],
    accessFactory: PlacementAccessFactory,
  ) {
    const { key, id, adoptedKey, name, limits, modules, metadata, placements } = record;
    this.record = record;
    this.key = key;
    this.id = id;
    this.adoptedKey = adoptedKey;
    this.limits = { ...defaults, ...limits };
    const { mode } = placements.main;
    this.view = deepFreeze({
      id,
      uid: key,
      ...(adoptedKey && { key: adoptedKey }),
      name,
      mode,
      modules: [...modules],
      metadata: structuredClone(metadata),
    });
    this.#accessFactory = accessFactory;
  }

  placementAccess(store: string): PlacementAccess {
    const cached = this.#byStore[store];
    if (cached) return cached;
    const placement = this.record.placements[store];
    if (!placement) {
      const message = `Tenant ${this.id} has no database for "${store}" yet. Run \`leasehold migrate\`.`;
      throw new LeaseholdError('TENANT_UNAVAILABLE', message);
    }
    const access = this.#accessFactory.accessTo(placement, this.id, !!this.adoptedKey);
    this.#byStore[store] = access;
    return access;
  }
}
