import type { Mode } from '../../config/tenant-input.ts';
import { messageOf } from '../../errors.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import { printError } from '../output.ts';
import type { ServerUnderLoad, TenantClient } from './find-server.ts';

const PRODUCTS_PER_TENANT = 3;
export const SETUP_CONCURRENCY = 8;

export interface TenantFixture extends TenantClient {
  /** The SKUs of this tenant's test products start with this, and no other tenant's do. */
  skuPrefix: string;
  productIds: string[];
}

/**
 * The data that a run creates and removes again: the temporary tenants, and a few products for
 * each tenant. A product's SKU shows which tenant a reply belongs to.
 */
export class Fixtures {
  readonly tenants: TenantFixture[];
  readonly #admin: ServerUnderLoad['admin'];
  readonly #registered = new Set<TenantFixture>();

  constructor({ admin, tenants }: ServerUnderLoad, runId: string) {
    this.#admin = admin;
    this.tenants = tenants.map((tenant, index) => ({
      ...tenant,
      skuPrefix: `${runId}-${index}-`,
      productIds: [],
    }));
  }

  async create(mode: Mode, signal: AbortSignal, onTenantReady: () => void): Promise<void> {
    await inParallel(this.tenants, SETUP_CONCURRENCY, async (tenant) => {
      if (signal.aborted) return;
      const { id, api, skuPrefix, productIds } = tenant;
      if (tenant.temporary) {
        await this.#admin?.expect('POST', '/admin/tenants', { id, mode });
        this.#registered.add(tenant);
      }
      for (let n = 0; n < PRODUCTS_PER_TENANT; n++) {
        const product = { sku: skuPrefix + n, name: 'Load test', priceCents: 100, stock: 0 };
        const created = await api
          .expect<{ id: string }>('POST', '/v1/products', product)
          .catch((cause) => {
            const need = 'The load test needs the product routes of leasehold/commerce.';
            throw new Error(`Tenant ${id} cannot be prepared: ${messageOf(cause)} ${need}`, {
              cause,
            });
          });
        productIds.push(encodeURIComponent(created.id));
      }
      onTenantReady();
    });
  }

  /** Removes what `create` made, even if it failed halfway. Prints what cannot be removed. */
  async remove(): Promise<void> {
    await inParallel(this.tenants, SETUP_CONCURRENCY, async (tenant) => {
      const { id, api, skuPrefix, productIds } = tenant;
      const temporary = this.#registered.has(tenant);
      try {
        if (temporary) {
          await this.#admin?.expect('DELETE', `/admin/tenants/${id}?purge=true`);
        } else {
          for (const product of productIds) await api.expect('DELETE', `/v1/products/${product}`);
        }
      } catch (error) {
        const left = temporary
          ? 'is still registered'
          : `still has products whose sku starts with ${skuPrefix}`;
        printError(`Tenant ${id} ${left}: ${messageOf(error)}`);
      }
    });
  }
}
