import { wrap, type EventManager, type UnitOfWork } from '@mikro-orm/core';
import type { CompiledModel } from './compile-model.ts';
import type { AttachedLease } from './lease-connection.ts';
import type { LeaseDriver } from './lease-driver.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';
import { forwardEvents, LeaseEventManager } from './lease-event-manager.ts';
import { LeaseProxies } from './lease-proxies.ts';
import type { SiblingManager } from './sibling-managers.ts';
import { unflushedEntities } from './unflushed-entities.ts';

/** The methods in which a unit of work stores its EntityManager on an entity, as `__em`. */
const SETS_ENTITY_MANAGER = ['register', 'merge', 'scheduleOrphanRemoval'] as const;

/**
 * The `id` of the latest attachment of an EntityManager to a lease. MikroORM numbers forks from 1
 * up, so these start far above them.
 */
let lastId = 10 ** 15;

/**
 * An EntityManager that serves one lease after another. Handlers, entities, lifecycle hooks and
 * the callbacks of entity definitions get the current lease's proxy for it.
 */
export class PooledManager {
  readonly #modelDriver: LeaseDriver;
  /**
   * The driver that MikroORM's unit of work and entity loader were constructed with. They keep it
   * for good, so each lease replaces its connection instead.
   */
  readonly #driver: LeaseDriver;
  readonly #em: LeaseEntityManager;
  readonly #unitOfWork: UnitOfWork;
  /**
   * The objects that outlive a lease, and that a lease may therefore reach only through a proxy.
   */
  readonly #pooled: ReadonlySet<unknown>;
  #proxies: LeaseProxies | undefined;
  /** The current lease's event manager, once it is needed. */
  #events: EventManager | undefined;

  constructor({ config, driver, metadata }: CompiledModel) {
    this.#modelDriver = driver;
    this.#driver = driver.withConnection(driver.connection);
    const events = (): EventManager => {
      this.#events ??= new LeaseEventManager(config.get('subscribers') as never, this.#proxies);
      return this.#events;
    };
    const em = new LeaseEntityManager(config, this.#driver, metadata, true, forwardEvents(events));
    Object.defineProperty(em, 'eventManager', { get: events });
    const unitOfWork = em.getUnitOfWork(false);
    this.#em = em;
    this.#unitOfWork = unitOfWork;
    this.#pooled = new Set([
      em,
      unitOfWork,
      unitOfWork.getIdentityMap(),
      em.getEntityFactory(),
      em.getEntityLoader(),
    ]);
    // An entity loads its relations through `__em`, so that must be the proxy too.
    for (const name of SETS_ENTITY_MANAGER) {
      const original = unitOfWork[name].bind(unitOfWork) as (...args: unknown[]) => unknown;
      Reflect.set(unitOfWork, name, (entity: object | undefined, ...rest: unknown[]) => {
        const result = original(entity, ...rest);
        const state = entity && wrap(entity, true);
        if (state?.__em === em) state.__em = em.proxy;
        return result;
      });
    }
  }

  get asSibling(): SiblingManager {
    return { em: this.#em.proxy as LeaseEntityManager, unitOfWork: this.#unitOfWork };
  }

  /** The class names of the entities that the current lease has changed and not flushed. */
  unflushed(): string[] {
    if (!this.#proxies?.ormUsed) return [];
    return unflushedEntities(this.#unitOfWork, this.#em.getComparator());
  }

  /** Attaches the EntityManager to a lease, and returns that lease's proxy for it. */
  attach(lease: AttachedLease): LeaseEntityManager {
    const connection = this.#modelDriver.connection.attachedTo(lease, () =>
      this.#em.getContext(false),
    );
    this.#driver.connection = connection;
    // Forks and query builders keep the driver they were made with, so each lease has its own.
    this.#em.driver = this.#modelDriver.withConnection(connection);
    this.#em.name = lease.name;
    const id = ++lastId;
    Reflect.set(this.#em, '_id', id);
    this.#events = undefined;
    this.#proxies = new LeaseProxies(lease.session, this.#pooled, id);
    this.#em.proxy = this.#proxies.wrap(this.#em);
    return this.#em.proxy;
  }

  /**
   * Detaches the EntityManager and clears it. Returns false, and changes nothing, if the lease may
   * have left state that this does not remove. Calls still running then fail with `LEASE_ENDED`.
   */
  reset(): boolean {
    const em = this.#em;
    if (!this.#proxies?.resettable) return false;
    em.driver = this.#driver;
    this.#driver.connection = this.#modelDriver.connection;
    em.name = 'idle';
    if (this.#proxies.ormUsed) {
      em.resetTransactionContext();
      em.clearSessionContext();
      this.#unitOfWork.clear();
    }
    em.proxy = undefined;
    em.repositories = undefined;
    this.#events = undefined;
    this.#proxies = undefined;
    return true;
  }
}
