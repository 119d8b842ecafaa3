/** Who sent a request. Deeply frozen, because all requests with the same token share it. */
export interface Caller {
  /** The token's `sub`. */
  readonly subject: string | undefined;
  /** The token's `iss`. */
  readonly issuer: string;
  /** Scopes, permissions and roles together. Holds the admin scope only when `admin` is true. */
  readonly scopes: readonly string[];
  /** The verified payload as it was signed. Decide on rights from `scopes` and `admin` instead. */
  readonly claims: Readonly<Record<string, unknown>>;
  /** Whether an issuer with `admin: true` granted the admin scope. */
  readonly admin: boolean;
}
