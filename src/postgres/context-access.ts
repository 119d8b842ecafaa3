/** How one context uses the tenant's databases. It applies to each of the context's statements. */
export interface ContextAccess {
  /** `main`, or the name of a module with a private database. */
  readonly store: string;
  /** Whether a name means the adopted table, where a managed one has it too. */
  readonly adoptedFirst?: boolean;
  readonly readOnly: boolean;
  /** Whether a replica may serve the statements. */
  readonly replica: boolean;
  /** Replaces the tenant's statement timeout. */
  readonly timeoutMs: number | undefined;
}
