import { inParallel } from '../../scheduling/in-parallel.ts';
import type { Reply } from './api.ts';
import { AT_ONCE, type Stocked } from './fixtures.ts';

/** Counts the replies that were not the asking tenant's. */
export class Ownership {
  foreign = 0;
  /** What was wrong with the first of them. */
  example: string | undefined;
  readonly #tenants: Stocked[];
  readonly #marks: RegExp;

  constructor(tenants: Stocked[], runId: string) {
    this.#tenants = tenants;
    this.#marks = new RegExp(`${runId}-(\\d+)-`, 'g');
  }

  /** With `ownProduct`, the request was for one of the tenant's products, which must be there. */
  check(tenant: Stocked, { status, text }: Reply, ownProduct: boolean): void {
    for (const [mark, at] of text.matchAll(this.#marks)) {
      if (mark === tenant.mark) continue;
      return this.#note(`${tenant.id} got a product of ${this.#tenants[Number(at)]?.id}`);
    }
    const answered = status < 300 || status === 404;
    if (ownProduct && answered && !text.includes(tenant.mark)) {
      this.#note(`${tenant.id} asked for its own product and got a ${status} without it`);
    }
  }

  /** Each tenant asks for its neighbour's product. Kept out of the load, as a 404 is cheap. */
  async askForOthers(): Promise<void> {
    await inParallel(this.#tenants.entries(), AT_ONCE, async ([at, tenant]) => {
      const product = this.#tenants.at(at - 1)?.productIds[0];
      this.check(tenant, await tenant.api.send('GET', `/v1/products/${product}`), false);
    });
  }

  #note(what: string): void {
    this.foreign++;
    this.example ??= what;
  }
}
