import type { Mode } from '../../config/tenant-input.ts';
import { messageOf } from '../../errors.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import { printError } from '../output.ts';
import type { Target, Tenant } from './target.ts';

const PRODUCTS_EACH = 3;
export const AT_ONCE = 8;

export interface Stocked extends Tenant {
  /** How the sku of each of its products starts, and of nobody else's. */
  mark: string;
  productIds: string[];
}

/** The products that tell whose a reply is, and the temporary tenants. */
export class Fixtures {
  readonly tenants: Stocked[];
  readonly #admin: Target['admin'];
  readonly #registered = new Set<Stocked>();

  constructor({ admin, tenants }: Target, runId: string) {
    this.#admin = admin;
    this.tenants = tenants.map((one, at) => ({ ...one, mark: `${runId}-${at}-`, productIds: [] }));
  }

  async create(mode: Mode, signal: AbortSignal, onEach: () => void): Promise<void> {
    await inParallel(this.tenants, AT_ONCE, async (tenant) => {
      if (signal.aborted) return;
      const { id, api, mark, productIds } = tenant;
      if (tenant.temporary) {
        await this.#admin?.expect('POST', '/admin/tenants', { id, mode });
        this.#registered.add(tenant);
      }
      for (let n = 0; n < PRODUCTS_EACH; n++) {
        const product = { sku: mark + n, name: 'Load test', priceCents: 100, stock: 0 };
        const made = await api
          .expect<{ id: string }>('POST', '/v1/products', product)
          .catch((cause) => {
            const need = 'The load test needs the product routes of leasehold/commerce.';
            throw new Error(`Tenant ${id} cannot be prepared: ${messageOf(cause)} ${need}`, {
              cause,
            });
          });
        productIds.push(encodeURIComponent(made.id));
      }
      onEach();
    });
  }

  /** Removes what `create` got as far as making, and names what has to stay. */
  async remove(): Promise<void> {
    await inParallel(this.tenants, AT_ONCE, async (tenant) => {
      const { id, api, mark, productIds } = tenant;
      const temporary = this.#registered.has(tenant);
      try {
        if (temporary) await this.#admin?.expect('DELETE', `/admin/tenants/${id}?purge=true`);
        else
          for (const product of productIds) await api.expect('DELETE', `/v1/products/${product}`);
      } catch (error) {
        const left = temporary ? 'is still registered' : `keeps products whose sku starts ${mark}`;
        printError(`Tenant ${id} ${left}: ${messageOf(error)}`);
      }
    });
  }
}
