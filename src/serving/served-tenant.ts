import type { Settings } from '../config/settings.ts';
import { LeaseholdError } from '../errors.ts';
import type { Tenant } from '../modules/define-module.ts';
import type { PlacementAccess } from '../postgres/placement-access.ts';
import type { SessionTenant } from '../postgres/session-tenant.ts';
import type { TenantRecord } from '../registry/records.ts';
import type { PlacementAccessFactory } from './placement-access-factory.ts';

/** A tenant's record, with what serving it needs worked out once. */
export class ServedTenant implements SessionTenant {
  readonly record: TenantRecord;
  readonly key: string;
  readonly id: string;
  readonly limits: Settings['limits'];
  /** What handlers see. */
  readonly view: Tenant;
  readonly #routes: PlacementAccessFactory;
  readonly #byStore: Record<string, PlacementAccess | undefined> = Object.create(null) as never;

  constructor(record: TenantRecord, defaults: Settings['limits'], routes: PlacementAccessFactory) {
    const { key, id, name, limits, modules, placements } = record;
    this.record = record;
    this.key = key;
    this.id = id;
    this.limits = { ...defaults, ...limits };
    const { mode } = placements.main;
    this.view = Object.freeze({ id, name, mode, modules: Object.freeze([...modules]) });
    this.#routes = routes;
  }

  placementAccess(store: string): PlacementAccess {
    const known = this.#byStore[store];
    if (known) return known;
    const placement = this.record.placements[store];
    if (placement) return (this.#byStore[store] = this.#routes.to(placement, this.id));
    const message = `Tenant ${this.id} has no database for "${store}" yet. Run \`leasehold migrate\`.`;
    throw new LeaseholdError('TENANT_UNAVAILABLE', message);
  }
}
