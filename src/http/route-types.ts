import type { EntityManager } from '@mikro-orm/postgresql';
import type { Caller } from '../auth/caller.ts';
import type { Entity, Model } from '../contexts/model.ts';
import type { NarrowEntityManager } from '../contexts/narrow-entity-manager.ts';
import type { Module, Tenant } from '../modules/define-module.ts';

/**
 * A route's options for Leasehold, given as `config.leasehold`. With `{}`, the route requires a
 * token and gets a tenant and a lease.
 *
 * ```ts
 * import type { FastifyInstance } from 'fastify';
 * import type { RouteOptions } from 'leasehold';
 *
 * declare const app: FastifyInstance;
 *
 * const readers: RouteOptions = { scopes: ['notes:read'], configuration: 'read-only' };
 * app.get('/notes', { config: { leasehold: readers } }, ({ em }) => em.execute('table notes'));
 * ```
 */
export interface RouteOptions {
  /** The route requires no token, and gets no caller, tenant or lease. */
  public?: boolean;
  /** The route requires the admin scope. It gets a caller, but no tenant or lease. */
  admin?: boolean;
  /**
   * The route needs no caller, and takes its tenant from `auth.tenantChoice`. With `true`,
   * credentials that are given are checked. With `'always'` they are ignored, as a log-in needs.
   */
  anonymous?: boolean | 'always';
  /** The caller must have all of these scopes. */
  scopes?: readonly string[];
  /** The named configuration of `request.em`, such as `read-only`. */
  configuration?: string;
}

/** Returns another EntityManager on the same lease. The same arguments return the same one. */
export interface EmFor {
  /** For the main model, with a named configuration such as `read-only`. */
  (configuration?: string): EntityManager;
  /** For a model made by `defineModel`. The EntityManager's type accepts only its entities. */
  <Writable extends Entity, ReadOnly extends Entity>(
    model: Model<Writable, ReadOnly>,
    configuration?: string,
  ): NarrowEntityManager<Writable | ReadOnly, Writable>;
  /** For a module's entities: in its private database if it has one, or else the main model. */
  (module: Module, configuration?: string): EntityManager;
}

/**
 * A tenant and access to its data, for the length of one lease. Using an EntityManager after the
 * lease has ended throws `LEASE_ENDED`.
 *
 * ```ts
 * import type { TenantScope } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * // It takes a Fastify request as well as the argument that `withTenant` passes.
 * async function summarize({ tenant, em }: TenantScope): Promise<string> {
 *   return `${tenant.name} sells ${await em.count(Product)} products.`;
 * }
 * ```
 */
export interface TenantScope {
  readonly tenant: Tenant;
  readonly em: EntityManager;
  readonly emFor: EmFor;
}

/** Requests inherit `auth`, so that an application with its own can declare that one over it. */
interface RequestWithCaller {
  /** The caller, by its token or `auth.authenticate`. The setting `auth.decorator` renames it. */
  readonly auth: Caller;
}

/** Inside the block below, `RouteOptions` would mean the type that @fastify/websocket adds. */
type LeaseholdRouteOptions = RouteOptions;

declare module 'fastify' {
  interface FastifyRequest extends TenantScope, RequestWithCaller {}

  interface FastifyContextConfig {
    leasehold?: LeaseholdRouteOptions;
  }
}
