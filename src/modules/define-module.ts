import type { TypeBoxTypeProvider } from '@fastify/type-provider-typebox';
import type { EntityManager } from '@mikro-orm/postgresql';
import type {
  FastifyBaseLogger,
  FastifyInstance,
  RawReplyDefaultExpression,
  RawRequestDefaultExpression,
  RawServerDefault,
} from 'fastify';
import type { Entity } from '../contexts/model.ts';
import type { Mode } from '../config/tenant-input.ts';

/** The tenant that a lease is for. */
export interface Tenant {
  readonly id: string;
  readonly name: string;
  readonly mode: Mode;
  /** The optional modules that are switched on for it. */
  readonly modules: readonly string[];
}

export interface MigrationContext {
  /**
   * Runs SQL as the owner, with `$1` parameters. Unqualified names mean the placement's tables,
   * and the rows of all its tenants are visible.
   */
  query: <Row = Record<string, unknown>>(sql: string, values?: unknown[]) => Promise<Row[]>;
}

/** One step in the history of a module's tables. It names no schema, and never changes once run. */
export interface Migration {
  /** Unique in its module. It is what each placement records. */
  name: string;
  /** SQL, which may be several statements, or a function. */
  up: string | ((context: MigrationContext) => Promise<unknown>);
  /** Set to false for what cannot run in a transaction. It must then be safe to run twice. */
  transaction?: boolean;
}

/** A Fastify instance whose TypeBox schemas give the handlers their types. */
export type ModuleApp = FastifyInstance<
  RawServerDefault,
  RawRequestDefaultExpression,
  RawReplyDefaultExpression,
  FastifyBaseLogger,
  TypeBoxTypeProvider
>;

export interface Module {
  /** Up to 40 lower-case letters, digits, `-` and `_`, starting with a letter. */
  name: string;
  /** Modules whose migrations and seeds come first, and whose entities it may refer to. */
  dependsOn?: readonly string[];
  /** PostgreSQL extensions to create before the migrations. */
  extensions?: readonly string[];
  /** From `defineTenantEntity`, or from `defineEntity` in an unmanaged module. */
  entities?: readonly Entity[];
  /** Entities without a tenant column, which all tenants read and only migrations change. */
  globalEntities?: readonly Entity[];
  /**
   * Side tables that add fields to other modules' entities. The primary key of each is a one-to-one
   * relation to the entity that it extends. `withExtraFields` reads them.
   */
  extraFields?: readonly Entity[];
  migrations?: readonly Migration[];
  /** Runs once per tenant, in a transaction, before the tenant is served by this module. */
  seed?(scope: { em: EntityManager; tenant: Tenant }): Promise<void> | void;
  /** Mounted under `/v1`. Each route needs a tenant's token, unless it says it is public. */
  routes?(app: ModuleApp): Promise<void> | void;
  /** Set to false to map tables that exist already. Leasehold then changes nothing there. */
  managed?: boolean;
  /** Serves only the tenants that list it in their `modules`. */
  optional?: boolean;
  /** Keeps the tables in a database of their own, reached with `emFor(module)`. */
  privateDatabase?: boolean;
}

/** Gives a module its type. A module is a plain object, in which only `name` is required. */
export function defineModule(module: Module): Module {
  return module;
}
