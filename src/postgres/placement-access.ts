import type { Requester } from '../scheduling/fair-queue.ts';
import type { Endpoint } from './endpoint.ts';
import type { Replicas } from './replica-watch.ts';

/** All that a session needs to reach one placement. Its residents share it. */
export interface PlacementAccess {
  readonly endpoint: Endpoint;
  readonly replicas: Replicas | undefined;
  readonly schema: string | null;
  /** Whether Leasehold's catalog and policies are installed there. */
  readonly managed: boolean;
  /** A comment for the end of prepared statements. It differs wherever a text could mean other tables. */
  statementSuffix: string;
  /** Throws or rejects if the placement must not serve that tenant. Returns a promise only while unknown. */
  admit(requester: Requester, tenantKey: string): Promise<void> | undefined;
  /** Makes the next `admit` check the placement again. */
  recheck(): void;
}

/** A pooler may share prepared statements by their text, so the scope has to be part of it. */
export const statementSuffixFor = (statementSuffix: string): string => `\n/* ${statementSuffix} */`;
