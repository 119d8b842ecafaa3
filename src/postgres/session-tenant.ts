import type { TenantLimits } from '../config/settings.ts';
import type { PlacementAccess } from './placement-access.ts';

/** A tenant, as far as its statements are concerned. */
export interface SessionTenant {
  readonly key: string;
  readonly id: string;
  readonly limits: TenantLimits & { statementTimeoutMs: number };
  /** `store` is `main`, or the name of a module with a private database. */
  placementAccess(store: string): PlacementAccess;
}
