import type { Budget, BudgetRequester, Loan, Connector } from '../scheduling/budget.ts';
import type { Connection } from './connection.ts';

/** One login on one database, and the budget that its connections count against. */
export interface Endpoint extends Connector<Connection> {
  budget(): Budget<Connection>;
  readonly checkAfterIdleMs: number;
}

/** Borrows a connection, and checks it first if it has lain idle for long. */
export function borrow(
  endpoint: Endpoint,
  requester: BudgetRequester,
): Loan<Connection> | Promise<Loan<Connection>> {
  const loan = endpoint.budget().acquire(endpoint, requester);
  if (!(loan instanceof Promise) && loan.idleMs < endpoint.checkAfterIdleMs) return loan;
  return checked(endpoint, requester, loan);
}

async function checked(
  endpoint: Endpoint,
  requester: BudgetRequester,
  pending: Loan<Connection> | Promise<Loan<Connection>>,
): Promise<Loan<Connection>> {
  const loan = await pending;
  if (loan.idleMs < endpoint.checkAfterIdleMs) return loan;
  const { error } = await loan.connection.run([{ text: '' }], 0, 1);
  if (!error) return loan;
  loan.release(false);
  return borrow(endpoint, requester);
}
