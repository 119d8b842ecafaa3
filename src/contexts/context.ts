import type { EntityManager } from '@mikro-orm/postgresql';
import type { ContextConfiguration } from '../config/settings.ts';
import type { Session } from '../postgres/session.ts';
import type { CompiledModel } from './orm/compile-model.ts';
import { PooledManager } from './orm/pooled-manager.ts';
import type { SiblingManager } from './orm/sibling-managers.ts';

/** The EntityManager that a context keeps for one model and one configuration. */
interface CachedManager {
  readonly manager: PooledManager;
  /** The model's store, or undefined if the configuration is read-only. */
  readonly writesTo: string | undefined;
  /** What the current lease was given for this manager, if it has asked for it. */
  proxy: EntityManager | undefined;
}

/**
 * A context that has more managers than this is not reused. Otherwise code that defines a new model
 * for each request would make every context grow without limit.
 */
const MAX_MANAGERS = 64;

/** Counts the attachments of a manager to a lease, to give each a unique name. */
let attachments = 0;

/**
 * The object that the pool holds: an EntityManager for each model and configuration that its leases
 * have used. They are pooled as one, so a lease that needs a second EntityManager does not queue
 * again, which could deadlock a full pool.
 */
export class Context {
  readonly #cache = new Map<CompiledModel, Map<ContextConfiguration, CachedManager>>();
  /** The managers that the current lease has asked for. */
  readonly #attached: CachedManager[] = [];
  #managerCount = 0;

  emFor(
    session: Session,
    model: CompiledModel,
    configuration: ContextConfiguration,
  ): EntityManager {
    const cached = this.#managerFor(model, configuration);
    if (cached.proxy) return cached.proxy;
    const { readOnly = false, replica = true, statementTimeoutMs: timeoutMs } = configuration;
    const { store, adoptedFirst } = model;
    const access = { store, adoptedFirst, readOnly, replica: readOnly && replica, timeoutMs };
    this.#attached.push(cached);
    // Once the session has ended, `#attached` may hold the managers of the next lease.
    const siblings = (): SiblingManager[] =>
      this.#attached
        .filter((other) => session.active && other !== cached && other.writesTo === model.store)
        .map(({ manager }) => manager.asSibling);
    attachments++;
    const name = `lease ${attachments}`;
    cached.proxy = cached.manager.attach({ session, access, name, siblings });
    return cached.proxy;
  }

  /** The class names of the entities that the lease has changed and not flushed. */
  unflushed(): string[] {
    const writers = this.#attached.filter(({ writesTo }) => writesTo !== undefined);
    return [...new Set(writers.flatMap(({ manager }) => manager.unflushed()))];
  }

  /** Detaches the managers from the lease. Returns whether another lease may use the context. */
  reset(): boolean {
    let reusable = this.#managerCount <= MAX_MANAGERS;
    while (this.#attached.length > 0) {
      const cached = this.#attached.pop() as CachedManager;
      cached.proxy = undefined;
      if (!cached.manager.reset()) reusable = false;
    }
    return reusable;
  }

  #managerFor(model: CompiledModel, configuration: ContextConfiguration): CachedManager {
    let ofModel = this.#cache.get(model);
    if (!ofModel) {
      ofModel = new Map();
      this.#cache.set(model, ofModel);
    }
    let cached = ofModel.get(configuration);
    if (!cached) {
      const writesTo = configuration.readOnly ? undefined : model.store;
      cached = { manager: new PooledManager(model), writesTo, proxy: undefined };
      ofModel.set(configuration, cached);
      this.#managerCount++;
    }
    return cached;
  }
}
