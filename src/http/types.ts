import type { EntityManager } from '@mikro-orm/postgresql';
import type { Caller } from '../auth/caller.ts';
import type { Entity, Model } from '../contexts/model.ts';
import type { NarrowEntityManager } from '../contexts/narrow-entity-manager.ts';
import type { Module, Tenant } from '../modules/define-module.ts';

/** What a route asks of Leasehold, under `config.leasehold`. `{}` asks for a tenant and a lease. */
export interface RouteOptions {
  /** Needs no token, and has no caller, tenant or lease. */
  public?: boolean;
  /** Needs the admin scope, and has a caller but no tenant or lease. */
  admin?: boolean;
  /** The token must have every one of these. */
  scopes?: readonly string[];
  /** The named configuration of `request.em`, such as `read-only`. */
  configuration?: string;
}

/** Another context on the same lease. Asking twice gives the same one. */
export interface EmFor {
  /** The main model, under a named configuration such as `read-only`. */
  (configuration?: string): EntityManager;
  /** A narrow model. Its context is typed to take only that model's entities. */
  <Writable extends Entity, ReadOnly extends Entity>(
    model: Model<Writable, ReadOnly>,
    configuration?: string,
  ): NarrowEntityManager<Writable | ReadOnly, Writable>;
  /** The model that holds a module's entities: its own, if it has a private database. */
  (module: Module, configuration?: string): EntityManager;
}

/** What a lease gives. All of it is dead once the lease has ended. */
export interface TenantScope {
  readonly tenant: Tenant;
  readonly em: EntityManager;
  readonly emFor: EmFor;
}

declare module 'fastify' {
  interface FastifyRequest extends TenantScope {
    /** Who the token says is calling. */
    readonly auth: Caller;
  }

  interface FastifyContextConfig {
    leasehold?: RouteOptions;
  }
}
