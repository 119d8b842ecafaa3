import type { LeaseholdConfig } from '../config/config.ts';

/** The plugin's options: everything that a configuration file can set, and `omitRoutes`. */
export interface LeaseholdOptions extends LeaseholdConfig {
  /** Built-in routes to leave out, for an application that has its own routes at those paths. */
  omitRoutes?: readonly ('health' | 'docs' | 'admin' | 'metrics' | 'console')[];
}

export type OmittedRoutes = NonNullable<LeaseholdOptions['omitRoutes']>;
