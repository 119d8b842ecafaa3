import { EventManager, wrap, type UnitOfWork } from '@mikro-orm/core';
import { Handles } from './handles.ts';
import type { Link } from './lease-connection.ts';
import type { LeaseDriver } from './lease-driver.ts';
import { LeaseEntityManager } from './lease-entity-manager.ts';
import type { Model } from '../model.ts';
import type { Sibling } from './siblings.ts';

/** The methods in which a unit of work makes an entity remember its EntityManager. */
const ADOPTING = ['register', 'merge', 'scheduleOrphanRemoval'] as const;

/** An EntityManager that serves one lease after another, and never gives itself away. */
export class PooledManager {
  readonly #modelDriver: LeaseDriver;
  /** The ORM's inner services keep this driver for life, so its connection is what is swapped. */
  readonly #driver: LeaseDriver;
  readonly #em: LeaseEntityManager;
  readonly #unitOfWork: UnitOfWork;
  readonly #pooled: ReadonlySet<unknown>;
  #handles: Handles | undefined;

  constructor(model: Model) {
    const { config, driver, metadata } = model.compiled;
    this.#modelDriver = driver;
    this.#driver = driver.using(driver.connection);
    const em = new LeaseEntityManager(config, this.#driver, metadata, true, this.#events());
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
    for (const name of ADOPTING) {
      const adopt = unitOfWork[name].bind(unitOfWork) as (...args: unknown[]) => unknown;
      Reflect.set(unitOfWork, name, (entity: object | undefined, ...rest: unknown[]) => {
        const result = adopt(entity, ...rest);
        const state = entity && wrap(entity, true);
        if (state?.__em === em) state.__em = em.handle;
        return result;
      });
    }
  }

  get sibling(): Sibling {
    return { em: this.#em.handle as LeaseEntityManager, unitOfWork: this.#unitOfWork };
  }

  /** Points the EntityManager at a lease, and returns that lease's handle for it. */
  attach(link: Link): LeaseEntityManager {
    const connection = this.#modelDriver.connection.linkedTo(link);
    this.#driver.connection = connection;
    // Forks and query builders keep the driver they were made with, so each lease has its own.
    this.#em.driver = this.#modelDriver.using(connection);
    this.#em.name = link.name;
    this.#handles = new Handles(link.session, this.#pooled);
    return (this.#em.handle = this.#handles.of(this.#em));
  }

  /** Returns false if something may be left. The manager then stays tied to its ended lease. */
  reset(): boolean {
    const em = this.#em;
    if (!this.#handles?.clean) return false;
    em.driver = this.#driver;
    this.#driver.connection = this.#modelDriver.connection;
    em.name = 'idle';
    if (this.#handles.used) {
      em.resetTransactionContext();
      this.#unitOfWork.clear();
    }
    em.handle = this.#handles = undefined;
    return true;
  }

  /** Hooks are given the lease's handles too. */
  #events(): EventManager {
    const events = new EventManager([]);
    const dispatch = events.dispatchEvent.bind(events) as (...args: unknown[]) => unknown;
    const of = (value: unknown): unknown => this.#handles?.of(value);
    Reflect.set(
      events,
      'dispatchEvent',
      (event: unknown, args: Record<string, unknown>, meta: unknown) =>
        dispatch(event, { ...args, em: of(args.em), uow: of(args.uow) }, meta),
    );
    return events;
  }
}
