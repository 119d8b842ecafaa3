import type { TenantLimits } from '../config/settings.ts';
import type { PlacementAccess } from './placement-access.ts';

/** What a session needs to know about its tenant in order to send statements. */
export interface SessionTenant {
  readonly key: string;
  readonly id: string;
  readonly limits: TenantLimits & { statementTimeoutMs: number };
  /** `store` is `main`, or the name of a module with a private database. */
  placementAccess(store: string): PlacementAccess;
}
