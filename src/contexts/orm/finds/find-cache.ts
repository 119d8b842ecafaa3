import type { EntityMetadata } from '@mikro-orm/core';
import { LRUCache } from 'lru-cache';
import type { Find, FindShape } from './find-shape.ts';
import { planFind, type BuildFind, type FindPlan } from './plan-find.ts';

const MAX_SHAPES = 500;

/** `seen`: the shape has been used once. `unfit`: it has no plan, or its plan is still being made. */
type Entry = FindPlan | 'seen' | 'unfit';

/** The SQL of one model's finds, by their shape. */
export class FindCache {
  readonly #entries = new LRUCache<string, Entry>({ max: MAX_SHAPES });

  /**
   * The plan for a find, or undefined if MikroORM has to build it. Planning costs two builds, so it
   * is done when a shape comes for the second time, and only then is the result a promise.
   */
  planFor(
    meta: EntityMetadata,
    find: Find,
    shape: FindShape,
    tenant: { key: string; managed: boolean },
    build: BuildFind,
  ): FindPlan | Promise<FindPlan | undefined> | undefined {
    const key = `${meta._id}${tenant.managed ? 'm' : 'u'}${shape.key}`;
    const entry = this.#entries.get(key);
    if (typeof entry === 'object') return entry;
    this.#entries.set(key, entry ? 'unfit' : 'seen');
    if (entry !== 'seen') return undefined;
    return planFind(meta, find, shape, tenant.key, build).then(
      (plan) => {
        // The cache may have been cleared meanwhile.
        if (plan && this.#entries.has(key)) this.#entries.set(key, plan);
        return plan;
      },
      // MikroORM's own build reports the error, if the find has one with its real values too.
      () => undefined,
    );
  }

  clear(): void {
    this.#entries.clear();
  }
}
