import type { BudgetRequester } from '../scheduling/budget.ts';
import type { SessionTenant } from './session-tenant.ts';
import type { Statement } from './statement.ts';

/** The session that a `StatementSender` sends for. */
export interface SendingSession extends BudgetRequester {
  tenantInfo: SessionTenant;
  /** A replica may serve the session only once it has replayed this WAL position. */
  readonly minPosition: bigint;
  /** How long a statement waits for a tenant that is being moved. */
  readonly waitLimitMs: number;
  /** Throws if the lease has ended, or if the statement is a read and its caller has gone. */
  assertMaySend(statement: Statement): void;
  /** Reads the tenant from the registry again, to learn where it lives now. */
  reloadTenant(): Promise<SessionTenant>;
  /** Reports how long a statement waited for a connection. Called only if it had to wait. */
  recordWait(ms: number): void;
  /** Reports how long a statement took, whether it succeeded or not. */
  recordStatement(statement: Statement, ms: number): void;
}
