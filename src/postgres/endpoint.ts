import type { Address } from '../config/settings.ts';
import type { Budget, BudgetRequester, Loan, Connector } from '../scheduling/budget.ts';
import { SHORTEST_TIMEOUT_MS, type Connection } from './connection.ts';
import type { ReadOnlyAddress } from './read-only-server.ts';

/** One login on one database, and the budget that its connections count against. */
export interface Endpoint extends Connector<Connection> {
  readonly address: Address;
  budget(): Budget<Connection>;
  readonly checkAfterIdleMs: number;
  readonly readOnly: ReadOnlyAddress;
}

/**
 * Borrows a connection. One that has been idle for `checkAfterIdleMs` is pinged first, and replaced
 * if it does not answer. Returns a promise only if the caller has to wait. For `part`, see
 * `Budget.acquire`.
 */
export function borrow(
  endpoint: Endpoint,
  requester: BudgetRequester,
  part?: number,
): Loan<Connection> | Promise<Loan<Connection>> {
  const loan = endpoint.budget().acquire(endpoint, requester, part);
  if (!(loan instanceof Promise) && loan.idleMs < endpoint.checkAfterIdleMs) return loan;
  return borrowChecked(endpoint, requester, loan);
}

async function borrowChecked(
  endpoint: Endpoint,
  requester: BudgetRequester,
  pending: Loan<Connection> | Promise<Loan<Connection>>,
): Promise<Loan<Connection>> {
  const loan = await pending;
  if (loan.idleMs < endpoint.checkAfterIdleMs) return loan;
  const { error } = await loan.connection.run([{ text: '' }], 0, SHORTEST_TIMEOUT_MS);
  if (!error) return loan;
  loan.release(false);
  return borrow(endpoint, requester);
}
