import type { EntityManager } from '@mikro-orm/postgresql';
import type { ContextConfiguration } from '../config/settings.ts';
import type { Session } from '../postgres/session.ts';
import type { Model } from './model.ts';
import { PooledManager } from './orm/pooled-manager.ts';
import type { Sibling } from './orm/siblings.ts';

interface Entry {
  readonly manager: PooledManager;
  /** The store, unless it is read-only. */
  readonly writesTo: string | undefined;
  handle: EntityManager | undefined;
}

/** Bounds what a context keeps, should code define models as it runs. */
const MAX_MANAGERS = 64;

let links = 0;

/**
 * What the pool lends: an EntityManager for each model and configuration that its leases have
 * used. They come together, so that a lease never waits for a second place in the pool.
 */
export class Context {
  readonly #entries = new Map<Model, Map<ContextConfiguration, Entry>>();
  readonly #attached: Entry[] = [];
  #managers = 0;

  emFor(session: Session, model: Model, configuration: ContextConfiguration): EntityManager {
    const entry = this.#entry(model, configuration);
    if (entry.handle) return entry.handle;
    const { readOnly = false, replica = true, statementTimeoutMs: timeoutMs } = configuration;
    const access = { store: model.store, readOnly, replica: readOnly && replica, timeoutMs };
    this.#attached.push(entry);
    const siblings = (): Sibling[] =>
      this.#attached
        .filter((other) => session.active && other !== entry && other.writesTo === model.store)
        .map(({ manager }) => manager.sibling);
    const link = { session, access, name: `lease ${++links}`, siblings };
    return (entry.handle = entry.manager.attach(link));
  }

  /** Returns whether the context is fit for another lease. */
  reset(): boolean {
    let fit = this.#managers <= MAX_MANAGERS;
    for (let entry; (entry = this.#attached.pop());) {
      entry.handle = undefined;
      fit = entry.manager.reset() && fit;
    }
    return fit;
  }

  #entry(model: Model, configuration: ContextConfiguration): Entry {
    let entries = this.#entries.get(model);
    if (!entries) this.#entries.set(model, (entries = new Map<ContextConfiguration, Entry>()));
    let entry = entries.get(configuration);
    if (!entry) {
      const writesTo = configuration.readOnly ? undefined : model.store;
      entry = { manager: new PooledManager(model), writesTo, handle: undefined };
      entries.set(configuration, entry);
      this.#managers++;
    }
    return entry;
  }
}
