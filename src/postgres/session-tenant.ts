import type { TenantLimits } from '../config/settings.ts';
import type { PlacementAccess } from './placement-access.ts';

/** What a session needs to know about its tenant in order to send statements. */
export interface SessionTenant {
  readonly key: string;
  readonly id: string;
  /** Its value in the tenant columns of adopted tables, if it has one. */
  readonly adoptedKey?: string | null;
  readonly limits: TenantLimits & { statementTimeoutMs: number };
  /** `store` is `main`, or the name of a module with a private database. */
  placementAccess(store: string): PlacementAccess;
}
