/** How one context uses the tenant's databases. */
export interface ContextAccess {
  readonly store: string;
  readonly readOnly: boolean;
  readonly replica: boolean;
  readonly timeoutMs: number | undefined;
}
