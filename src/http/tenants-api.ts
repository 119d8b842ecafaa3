import type { Mode, TenantInput, TenantPatch } from '../config/tenant-input.ts';
import { LeaseholdError } from '../errors.ts';
import { Admin } from '../fleet/admin/admin.ts';
import type { Operation } from '../registry/operations/operation.ts';
import type { Runtime } from '../runtime.ts';
import { parseBody } from './admin/parse-body.ts';
import { TenantActions } from './admin/tenant-actions.ts';
import { listSchema, removeSchema } from './admin/tenant-schemas.ts';
import type { TenantView } from './admin/tenant-view.ts';

/**
 * The type of `app.leasehold.tenants`. Its functions take and return what the admin API does, and
 * reject with its codes. They have an operator's power, so never pass them a visitor's body.
 *
 * ```ts
 * import type { Tenants } from 'leasehold';
 *
 * async function upgrade(tenants: Tenants, id: string): Promise<void> {
 *   const { metadata } = await tenants.get(id);
 *   await tenants.change(id, { metadata: { ...metadata, plan: 'enterprise' } });
 *   await tenants.move(id, { mode: 'database' });
 * }
 * ```
 */
export interface Tenants {
  /** Resolves once the tenant serves. Rejects with `TENANT_EXISTS` if the id is taken. */
  register(tenant: TenantInput): Promise<TenantView>;
  /** Finds a tenant by id or alias, or rejects with `NOT_FOUND`. It always asks the registry. */
  get(id: string): Promise<TenantView>;
  /** One page of tenants, by id. Pass `nextCursor` as `cursor` to get the next. */
  list(options?: {
    /** From 1 to 200. Default 50. */
    limit?: number | undefined;
    cursor?: string | undefined;
    /** Default: all but the deleted. */
    status?: 'active' | 'suspended' | 'deleted' | undefined;
    /** Part of an id or a name. */
    search?: string | undefined;
  }): Promise<{ items: TenantView[]; nextCursor: string | null }>;
  /** Changes, suspends or resumes a tenant. `limits` is merged, and other fields are replaced. */
  change(id: string, patch: TenantPatch): Promise<TenantView>;
  /** Deletes a tenant. Its data is kept, unless `purge` is true. */
  remove(id: string, options?: { purge?: boolean }): Promise<void>;
  /** Brings back a deleted tenant. `as` gives it another id, and `uid` picks one of several. */
  restore(id: string, options?: { as?: string; uid?: string }): Promise<TenantView>;
  /** Resolves with the operation once the move has succeeded, and rejects if it has failed. */
  move(
    id: string,
    to: { mode: Mode; server?: string; withoutExtras?: boolean },
  ): Promise<Operation>;
}

export function createTenantsApi(runtime: Runtime): Tenants {
  const admin = new Admin(runtime, { actor: 'application', trusted: false });
  const actions = new TenantActions(runtime, admin);
  return {
    register: (tenant) => actions.register(tenant),
    get: (id) => actions.get(id),
    list: async (options) => actions.list(parseBody('The list', listSchema, options)),
    change: (id, patch) => actions.change(id, patch),
    remove: async (id, options) =>
      actions.remove(id, parseBody('The removal', removeSchema, options).purge),
    restore: (id, options) => actions.restore(id, options),
    async move(id, to) {
      const operation = await runtime.operations.wait((await actions.submitMove(id, to)).id);
      if (operation.error) throw new LeaseholdError(operation.error.code, operation.error.message);
      return operation;
    },
  };
}
