import { LRUCache } from 'lru-cache';
import { performance } from '../timers.ts';
import { sqlStateOf } from './database-errors.ts';
import { shapeOf, type Source } from './statement-shape.ts';
import type { Statement } from './statement.ts';

/** Below this many rows, the worst plan reads few pages. */
const LARGE_ROWS = 1000;
/**
 * If the planner expects fewer rows of a tenant, any index that starts with the tenant column looks
 * as good to it as the key that a statement gives.
 */
const MIN_ROWS_TO_PREFER_KEY = 5;
/** Autovacuum renews statistics no more often, by default. */
const ESTIMATE_LIFE_MS = 60_000;
/** A shared table's size is read this often. That is cheaper than renewing each tenant's estimate. */
const TOTAL_LIFE_MS = 1000;
const MAX_ESTIMATES = 50_000;

const NO_TENANT = `'00000000-0000-0000-0000-000000000000'`;
const TOTAL_ROWS = `select reltuples from pg_catalog.pg_class
  where oid operator(pg_catalog.=) pg_catalog.to_regclass($1)::pg_catalog.oid`;
const PLAN_ANEW: Statement = {
  text: `select pg_catalog.set_config('plan_cache_mode', 'force_custom_plan', true)`,
  prepare: true,
};
/**
 * If most tenants have a row with some key, the planner expects many of one large tenant too, and
 * scans the table. A scan that cannot be avoided now looks so costly that JIT must be off as well.
 */
const PLAN_ANEW_BY_KEY: Statement = {
  text: `${PLAN_ANEW.text}, pg_catalog.set_config('enable_seqscan', 'off', true), pg_catalog.set_config('jit', 'off', true)`,
  prepare: true,
};

interface Estimate {
  rows: number;
  expiresAt: number;
}

/** An instance's cache of what PostgreSQL's planner expects of tables and tenants. */
export class RowEstimates extends LRUCache<string, Estimate> {
  constructor() {
    super({ maxSize: MAX_ESTIMATES, sizeCalculation: () => 1 });
  }
}

/** Whether a statement from `PlanReuse` failed for a name or a right, and can be left out. */
export const isRefusedEstimate = (error: Error | undefined): boolean =>
  /^(?:42|3F|0A)/.test(sqlStateOf(error) ?? '');

/**
 * Decides whether a prepared statement may use the plan that its connection has kept. That plan was
 * made for another tenant or for other values, so it is used only where no plan is much worse than
 * another: if the tenant has few rows in the statement's tables, or the statement gives a key.
 *
 * The numbers of rows are the planner's own. An `explain` that travels with the statement asks for
 * them, because row-level security hides the statistics from every login.
 */
export class PlanReuse {
  readonly #estimates: RowEstimates;
  readonly #placementId: string;
  readonly #isShared: boolean;
  /** Leasehold asks nothing of an unmanaged database, whose tables therefore count as large. */
  readonly #mayAsk: boolean;

  constructor(estimates: RowEstimates, placement: { id: string; mode: string; managed: boolean }) {
    this.#estimates = estimates;
    this.#placementId = placement.id;
    this.#isShared = placement.mode === 'shared';
    this.#mayAsk = placement.managed;
  }

  /**
   * What to send before the statement, in its transaction. Nothing if the kept plan will do. On a
   * search view a bad plan reads other tenants' pages too, so there a small tenant is not safe.
   */
  before(statement: Statement, tenantKey: string, usesSearchView: boolean): Statement[] {
    const { sources, fixedColumns } = shapeOf(statement);
    const probes: Statement[] = [];
    let reuses = true;
    let planAnew = PLAN_ANEW;
    for (const source of sources) {
      const table = statement.tables?.get(source.name ?? '');
      const byKey = table?.keys.some((key) => key.every((name) => fixedColumns.includes(name)));
      if (byKey && !(this.#isShared && table?.perTenant)) continue;
      if (!this.#mayAsk || (usesSearchView && !byKey)) return [PLAN_ANEW];
      const rowsOf = this.#estimator(source, probes);
      if (byKey) {
        const averageRows = rowsOf('average tenant', ` where tenant_id = ${NO_TENANT}`) ?? 0;
        if (averageRows >= MIN_ROWS_TO_PREFER_KEY) continue;
        if (statement.plainRead) planAnew = PLAN_ANEW_BY_KEY;
      }
      if ((rowsOf(tenantKey, '') ?? Infinity) >= LARGE_ROWS) reuses = false;
    }
    return reuses && probes.length === 0 ? [] : [...probes, planAnew];
  }

  /**
   * Returns a function that gives the rows which the planner expects of the source, under a
   * condition. If it does not know them, it adds a statement that asks to `probes`.
   */
  #estimator(
    { written }: Source,
    probes: Statement[],
  ): (tenant: string, condition: string) => number | undefined {
    const estimates = this.#estimates;
    const now = performance.now();
    const table = `${this.#placementId} ${written}`;
    // The table's size is part of each key, so that estimates expire when the table has doubled.
    let total = this.#isShared ? estimates.get(table) : undefined;
    const keyFor = (tenant: string): string =>
      `${table} ${Math.floor(Math.log2(Math.max(1, total?.rows ?? 1)))} ${tenant}`;
    if (this.#isShared && !(total && total.expiresAt > now)) {
      const onRow: Statement['onRow'] = ([rows]) => {
        total = { rows: Number(rows), expiresAt: now + TOTAL_LIFE_MS };
        estimates.set(table, total);
      };
      probes.push({ text: TOTAL_ROWS, values: [written], onRow });
    }
    return (tenant, condition) => {
      const known = estimates.get(keyFor(tenant));
      if (known && known.expiresAt > now) return known.rows;
      const expiresAt = now + ESTIMATE_LIFE_MS;
      // This stays if the probe fails. Until the answer comes, others need not ask again.
      estimates.set(keyFor(tenant), { rows: condition ? 0 : Infinity, expiresAt });
      // The largest step counts, because a view may make few rows of many.
      let rows = 0;
      const onRow: Statement['onRow'] = ([line]) => {
        rows = Math.max(rows, Number(/ rows=(\d+) width=\d+\)$/.exec(line ?? '')?.[1] ?? 0));
        estimates.set(keyFor(tenant), { rows, expiresAt });
      };
      probes.push({ text: `explain select from ${written}${condition}`, onRow });
      return undefined;
    };
  }
}
