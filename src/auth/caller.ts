/**
 * Who sent a request: the type of `request.auth`. It is deeply frozen, because all requests with
 * the same token share it.
 *
 * ```ts
 * import type { Caller } from 'leasehold';
 *
 * const mayRefund = (caller: Caller): boolean => caller.scopes.includes('orders:refund');
 * ```
 */
export interface Caller {
  /** The token's `sub`. */
  readonly subject: string | undefined;
  /** The token's `iss`. */
  readonly issuer: string;
  /**
   * The token's scopes, permissions and roles. Includes the admin scope only if `admin` is true.
   */
  readonly scopes: readonly string[];
  /** The token's payload, unfiltered. For access decisions, use `scopes` and `admin` instead. */
  readonly claims: Readonly<Record<string, unknown>>;
  /** Whether an issuer with `admin: true` granted the admin scope. */
  readonly admin: boolean;
}
