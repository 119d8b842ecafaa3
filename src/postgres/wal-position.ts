import type { BudgetRequester } from '../scheduling/budget.ts';
import { borrow, type Endpoint } from './endpoint.ts';

const TIMEOUT_MS = 1000;

/** Runs `call`, such as `pg_current_wal_lsn()`, and returns the WAL position as a number. */
export async function readWalPosition(
  endpoint: Endpoint,
  requester: BudgetRequester,
  call: string,
): Promise<bigint> {
  const loan = await borrow(endpoint, requester);
  const text = `select (${call} - '0/0')::text as position`;
  const { result, error } = await loan.connection.run([{ text }], 0, TIMEOUT_MS);
  loan.release(loan.connection.reusable);
  if (error) throw error;
  return BigInt(result.rows[0]?.position as string);
}
