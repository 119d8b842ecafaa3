import { deepFreeze } from '../config/deep-freeze.ts';

/**
 * Who sent a request: the type of `request.auth`. It is frozen, because all requests with the same
 * token share it.
 *
 * ```ts
 * import type { Caller } from 'leasehold';
 *
 * const mayRefund = (caller: Caller): boolean => caller.scopes.includes('orders:refund');
 * ```
 */
export interface Caller {
  /** The token's `sub`, or the `subject` from `auth.authenticate`. A guest has none. */
  readonly subject: string | undefined;
  /** The token's `iss`. It is `application` after `auth.authenticate`, and empty for a guest. */
  readonly issuer: string;
  /**
   * The token's scopes, permissions and roles. Includes the admin scope only if `admin` is true.
   */
  readonly scopes: readonly string[];
  /** The token's payload, unfiltered. For access decisions, use `scopes` and `admin` instead. */
  readonly claims: Readonly<Record<string, unknown>>;
  /** Whether an issuer with `admin: true` granted the admin scope. */
  readonly admin: boolean;
  /** Set only for a guest: a request to an `anonymous` route that has no caller. */
  readonly anonymous?: true;
}

export const GUEST: Caller = deepFreeze({
  subject: undefined,
  issuer: '',
  scopes: [],
  claims: {},
  admin: false,
  anonymous: true,
});
