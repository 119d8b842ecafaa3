import { inParallel } from '../../scheduling/in-parallel.ts';
import type { Reply } from './api-client.ts';
import { SETUP_CONCURRENCY, type TenantFixture } from './fixtures.ts';

/** Counts the replies that contain another tenant's product, or lack the tenant's own. */
export class ReplyChecker {
  foreignReplies = 0;
  /** What was wrong with the first such reply. */
  firstProblem: string | undefined;
  readonly #tenants: TenantFixture[];
  readonly #skuPrefixes: RegExp;

  constructor(tenants: TenantFixture[], runId: string) {
    this.#tenants = tenants;
    this.#skuPrefixes = new RegExp(`${runId}-(\\d+)-`, 'g');
  }

  /** `ownProduct` means that the tenant asked for its own product, so the reply must contain it. */
  check(tenant: TenantFixture, { status, text }: Reply, ownProduct: boolean): void {
    for (const [skuPrefix, index] of text.matchAll(this.#skuPrefixes)) {
      if (skuPrefix === tenant.skuPrefix) continue;
      return this.#record(`${tenant.id} got a product of ${this.#tenants[Number(index)]?.id}`);
    }
    const answered = status < 300 || status === 404;
    if (ownProduct && answered && !text.includes(tenant.skuPrefix)) {
      this.#record(`${tenant.id} asked for its own product and got a ${status} without it`);
    }
  }

  /**
   * Makes each tenant request a product of the tenant before it. This runs before the load, because
   * the expected 404s are cheap and would inflate the request rate.
   */
  async requestOtherTenantsProducts(): Promise<void> {
    await inParallel(this.#tenants.entries(), SETUP_CONCURRENCY, async ([index, tenant]) => {
      const product = this.#tenants.at(index - 1)?.productIds[0];
      this.check(tenant, await tenant.api.send('GET', `/v1/products/${product}`), false);
    });
  }

  #record(problem: string): void {
    this.foreignReplies++;
    this.firstProblem ??= problem;
  }
}
