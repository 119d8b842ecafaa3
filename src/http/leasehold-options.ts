import type { LeaseholdConfig } from '../config/config.ts';

/**
 * The plugin's options: everything that a configuration file can set, and `omitRoutes`.
 *
 * ```ts
 * import type { LeaseholdConfig, LeaseholdOptions } from 'leasehold';
 *
 * declare const config: LeaseholdConfig;
 *
 * const options: LeaseholdOptions = { ...config, omitRoutes: ['health', 'docs'] };
 * ```
 */
export interface LeaseholdOptions extends LeaseholdConfig {
  /** Built-in routes to leave out, for an application that has its own routes at those paths. */
  omitRoutes?: readonly ('health' | 'docs' | 'admin' | 'metrics' | 'console')[];
}

export type OmittedRoutes = NonNullable<LeaseholdOptions['omitRoutes']>;
