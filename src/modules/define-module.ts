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
import type { FormatError } from '../config/error-format.ts';
import type { Mode } from '../config/tenant-input.ts';
import type { Adopts } from './adopts.ts';

/**
 * The tenant that a lease is for: the type of `request.tenant`.
 *
 * ```ts
 * import type { Tenant } from 'leasehold';
 *
 * // The database isolates rows. Anything that you keep elsewhere needs the tenant in its key.
 * const cacheKey = (tenant: Tenant, name: string): string => `${tenant.uid}/${name}`;
 * ```
 */
export interface Tenant {
  readonly id: string;
  /**
   * A UUID that never changes. A later tenant of the same id gets another, so bind sessions and
   * other credentials to this.
   */
  readonly uid: string;
  /** Its value in the tenant column of adopted tables, if it has one. */
  readonly key?: string;
  readonly name: string;
  readonly mode: Mode;
  /** The optional modules that are switched on for this tenant. */
  readonly modules: readonly string[];
  /** The application's own data about the tenant, such as its plan. It is deeply frozen. */
  readonly metadata: Readonly<Record<string, unknown>>;
}

/** What a migration's `up` function is given. */
export interface MigrationContext {
  /**
   * Runs SQL with `$1` parameters, as the role that owns the tables. Unqualified names refer to the
   * placement being migrated, and the rows of all its tenants are visible.
   */
  query: <Row = Record<string, unknown>>(sql: string, values?: unknown[]) => Promise<Row[]>;
}

/**
 * One change to a module's tables. It must not name a schema, or be edited once it has run.
 *
 * ```ts
 * import type { Migration } from 'leasehold';
 *
 * const migrations: Migration[] = [
 *   { name: '002-pinned', up: 'alter table notes add pinned boolean not null default false' },
 *   {
 *     name: '003-pinned-index',
 *     transaction: false,
 *     up: 'create index concurrently if not exists notes_pinned on notes (tenant_id, pinned)',
 *   },
 * ];
 * ```
 */
export interface Migration {
  /** Unique in its module. Each placement records the names of the migrations that it has run. */
  name: string;
  /** SQL, which may be several statements, or a function. */
  up: string | ((context: MigrationContext) => Promise<unknown>);
  /** Set to false for SQL that cannot run in a transaction. It must then be safe to run twice. */
  transaction?: boolean;
}

/**
 * The Fastify instance that a module's `routes` is given. Its TypeBox schemas give the handlers
 * their types.
 *
 * ```ts
 * import type { ModuleApp } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 * import Type from 'typebox';
 *
 * function routes(app: ModuleApp): void {
 *   const params = Type.Object({ sku: Type.String() });
 *   app.get('/skus/:sku', { schema: { params } }, (request) =>
 *     request.em.findOneOrFail(Product, { sku: request.params.sku }),
 *   );
 * }
 * ```
 */
export type ModuleApp = FastifyInstance<
  RawServerDefault,
  RawRequestDefaultExpression,
  RawReplyDefaultExpression,
  FastifyBaseLogger,
  TypeBoxTypeProvider
>;

/**
 * A part of an application: its entities, migrations and routes.
 *
 * ```ts
 * import type { Module } from 'leasehold';
 * import { Product } from 'leasehold/commerce';
 *
 * const stockAlerts: Module = {
 *   name: 'stock-alerts',
 *   dependsOn: ['catalog'],
 *   optional: true,
 *   routes(app) {
 *     app.get('/sold-out', ({ em }) => em.find(Product, { stock: 0 }));
 *   },
 * };
 * ```
 */
export interface Module {
  /** Up to 40 lower-case letters, digits, `-` and `_`, starting with a letter. */
  name: string;
  /** Modules whose migrations and seeds run first, and whose entities this module may refer to. */
  dependsOn?: readonly string[];
  /** PostgreSQL extensions to create before the migrations. */
  extensions?: readonly string[];
  /** MikroORM entities of any kind. Unless the module is unmanaged, each tenant has its own rows. */
  entities?: readonly Entity[];
  /** Entities without a tenant column, which all tenants read and only migrations change. */
  globalEntities?: readonly Entity[];
  /**
   * Side tables that add fields to other modules' entities. The primary key of each is a one-to-one
   * relation to the entity that it extends. `withExtraFields` reads them.
   */
  extraFields?: readonly Entity[];
  /** Run in this order, once in each placement. */
  migrations?: readonly Migration[];
  /** Runs once per tenant, in a transaction, before the tenant is served by this module. */
  seed?(scope: { em: EntityManager; tenant: Tenant }): Promise<void> | void;
  /** Adds routes under `prefix`. Each needs a caller, unless it is public or anonymous. */
  routes?(app: ModuleApp): Promise<void> | void;
  /** Where the routes are mounted, such as `/api`, `/:tenant/api` or `/`. Default `/v1`. */
  prefix?: string;
  /** An error with a 4xx `statusCode` and one of these as its `code` keeps both in the reply. */
  errorCodes?: readonly string[];
  /** Gives every error on the module's routes the application's own format. */
  formatError?: FormatError;
  /** Set to false to map tables that already exist. Leasehold then never creates or alters them. */
  managed?: boolean;
  /** Maps shared tables that already exist. `leasehold adopt apply` then isolates their tenants. */
  adopts?: Adopts;
  /** If true, the module serves only the tenants that list it in their `modules`. */
  optional?: boolean;
  /** If true, the module's tables have their own database. Query them with `emFor(module)`. */
  privateDatabase?: boolean;
}

/**
 * Gives a module its type. A module is a plain object, in which only `name` is required.
 *
 * ```ts
 * import { p } from '@mikro-orm/core';
 * import { defineModule, defineTenantEntity, type Migration } from 'leasehold';
 *
 * declare const migrations: Migration[]; // from `leasehold migration draft`
 *
 * const Note = defineTenantEntity({ name: 'Note', properties: { text: p.text() } });
 *
 * export default defineModule({
 *   name: 'notes',
 *   entities: [Note],
 *   migrations,
 *   routes(app) {
 *     app.get('/notes', ({ em }) => em.findAll(Note));
 *   },
 * });
 * ```
 */
export function defineModule(module: Module): Module {
  return module;
}
