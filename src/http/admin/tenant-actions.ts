import Type, { type Static } from 'typebox';
import { parseTenantInput, parseTenantPatch } from '../../config/parse-tenant.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Admin } from '../../fleet/admin/admin.ts';
import { requireTenant } from '../../fleet/tenants/require-tenant.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import { cursorOf } from '../../registry/tenant-store.ts';
import type { Runtime } from '../../runtime.ts';
import { readPage } from './paging.ts';
import { parseBody } from './parse-body.ts';
import { idSchema, moveSchema, restoreSchema, type listSchema } from './tenant-schemas.ts';
import { viewOf, type TenantView } from './tenant-view.ts';

/** A malformed name is not refused by `change` and `submitMove`. No tenant has it. */
const nameSchema = Type.Object({ id: Type.String() });

const parseId = (id: unknown): string => parseBody('The tenant', idSchema, { id }).id;

/**
 * What the routes under `/admin/tenants` and `app.leasehold.tenants` both do. An argument of the
 * type `unknown` is checked here.
 */
export class TenantActions {
  readonly #runtime: Runtime;
  readonly #admin: Admin;

  constructor(runtime: Runtime, admin: Admin) {
    this.#runtime = runtime;
    this.#admin = admin;
  }

  async register(tenant: unknown): Promise<TenantView> {
    return viewOf(this.#runtime, await this.#admin.register(parseTenantInput(tenant)));
  }

  async get(name: unknown): Promise<TenantView> {
    return viewOf(this.#runtime, await requireTenant(this.#runtime.registry, parseId(name)));
  }

  async list(
    options: Static<typeof listSchema>,
  ): Promise<{ items: TenantView[]; nextCursor: string | null }> {
    const { cursor: after, search, status } = options;
    const { tenants } = this.#runtime.registry;
    const read = (limit: number) => tenants.list({ after, limit, search, status });
    const { items, nextCursor } = await readPage(options.limit, read, cursorOf);
    return { items: items.map((tenant) => viewOf(this.#runtime, tenant)), nextCursor };
  }

  async change(name: unknown, patch: unknown): Promise<TenantView> {
    const id = await this.#idOf(name);
    return viewOf(this.#runtime, await this.#admin.change(id, parseTenantPatch(patch, { id })));
  }

  async submitMove(name: unknown, move: unknown): Promise<Operation> {
    const id = await this.#idOf(name);
    return this.#admin.move(id, parseBody('The move', moveSchema, move));
  }

  async restore(id: unknown, options: unknown): Promise<TenantView> {
    const restoring = this.#admin.restore(
      parseId(id),
      parseBody('The restore', restoreSchema, options),
    );
    return viewOf(this.#runtime, await restoring);
  }

  /** A purge is waited for. */
  async remove(givenId: unknown, purge = false): Promise<void> {
    const id = parseId(givenId);
    if (!purge) return this.#admin.delete(id);
    const { operations, registry } = this.#runtime;
    const { error } = await operations.wait((await this.#admin.purge(id)).id);
    if (!error) return;
    if (error.code === 'CANCELLED') throw new LeaseholdError(error.code, error.message);
    const advice = (await registry.tenants.byId(id))
      ? 'The tenant is not deleted.'
      : 'The tenant is deleted, and some of its data is left. Purge it again.';
    // PostgreSQL's messages have no full stop.
    const cause = error.message.endsWith('.') ? error.message : `${error.message}.`;
    throw new LeaseholdError(error.code, `${cause} ${advice}`);
  }

  async #idOf(name: unknown): Promise<string> {
    const given = parseBody('The tenant', nameSchema, { id: name });
    return (await requireTenant(this.#runtime.registry, given.id)).id;
  }
}
