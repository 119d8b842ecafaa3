import type { EntityManager } from '@mikro-orm/core';
import type { Session } from '../../postgres/session.ts';

type Method = (this: unknown, ...args: unknown[]) => unknown;

const names = (list: string): Set<PropertyKey> => new Set(list.trim().split(/\s+/));

/**
 * Members that stay readable after the lease has ended. They hold no tenant's state, and MikroORM
 * needs them to serialize an entity.
 */
const ALWAYS_READABLE = names('then config metadata getMetadata getPlatform constructor');

/** Methods whose result keeps `this`. They are called on the proxy, not on the pooled object. */
const CALLED_ON_PROXY = names('createQueryBuilder qb');

/**
 * Methods that leave only state which `PooledManager.reset` removes. After a call to any other
 * method, the context is destroyed instead of reused.
 */
const RESETTABLE = names(`
  find findOne findAll findOneOrFail findAndCount findByCursor count countBy refresh refreshOrFail
  populate create assign persist remove flush tryFlush clear merge map getReference lock clone
  insert insertMany upsert upsertMany nativeUpdate nativeDelete execute callRoutine
  transactional begin commit rollback isInTransaction isTransactionDisabled getTransactionContext
  fork getContext getDriver getConnection getKysely getRepository repo getHydrator getAbortOptions
  getEventManager
  setSessionContext clearSessionContext
  getSessionContext getTransactionSessionContext withSessionContext getFilterParams applyFilters
  tryCache storeCache clearCache prepareOptions preparePopulate processWhere canPopulate
  getUnitOfWork getEntityFactory getEntityLoader getIdentityMap getById getByEntity keys store
  register unsetIdentity cancelOrphanRemoval scheduleOrphanRemoval createReference
`);

/**
 * The proxies that one lease's code gets in place of a pooled EntityManager and its parts, such as
 * the unit of work. Each checks the session that it was made for, not the current async context. So
 * it keeps throwing `LEASE_ENDED` even when a later lease of the same EntityManager calls it.
 */
export class LeaseProxies implements ProxyHandler<object> {
  readonly #session: Session;
  readonly #pooled: ReadonlySet<unknown>;
  readonly #proxies = new Map<unknown, object>();
  /** The `id` of the EntityManager, which stays readable after the lease has ended. */
  readonly #id: number;
  #callsInFlight = 0;
  /** Whether the lease may have left state that a reset does not remove. */
  #tainted = false;
  /** Whether MikroORM may have state to clear. It has none if only compiled queries ran. */
  ormUsed = false;

  constructor(session: Session, pooled: ReadonlySet<unknown>, id: number) {
    this.#session = session;
    this.#pooled = pooled;
    this.#id = id;
  }

  /** Whether no call is still running, and the lease did nothing that a reset would miss. */
  get resettable(): boolean {
    return this.#callsInFlight === 0 && !this.#tainted;
  }

  /** The proxy for a pooled object. Any other value is returned as it is. */
  wrap<T>(value: T): T {
    if (!this.#pooled.has(value)) return value;
    let proxy = this.#proxies.get(value);
    if (!proxy) {
      proxy = new Proxy(value as object, this);
      this.#proxies.set(value, proxy);
    }
    return proxy as T;
  }

  get(target: object, key: PropertyKey, proxy: object): unknown {
    const isOtherSymbol = typeof key === 'symbol' && key !== Symbol.iterator;
    if (isOtherSymbol || ALWAYS_READABLE.has(key)) return Reflect.get(target, key);
    // This method is always readable too, but it works only on the object itself.
    if (key === 'getComparator') return (Reflect.get(target, key) as Method).bind(target);
    if (key === 'id' && !this.#session.active) return this.#id;
    // The `lease` getter would throw an error that does not name this lease's tenant.
    if (key === 'lease') this.#session.assertLive();
    const value: unknown = Reflect.get(target, key);
    if (typeof value !== 'function') {
      this.#session.assertLive();
      // `RequestContext.create()` files its fork under this name. The pooled object's is unique.
      if (key === 'name') return (target as EntityManager).config.get('contextName');
      return value;
    }
    const call = (...args: unknown[]): unknown => {
      this.#session.assertLive();
      if (CALLED_ON_PROXY.has(key)) return (value as Method).apply(proxy, args);
      if (!RESETTABLE.has(key)) this.#tainted = true;
      if (key !== 'getTransactionContext') this.ormUsed = true;
      const result = (value as Method).apply(target, args);
      return result instanceof Promise ? this.#track(result) : this.wrap(result);
    };
    // After the lease has ended, an async method must reject instead of throwing.
    const rejects = !this.#session.active && value.constructor.name === 'AsyncFunction';
    return rejects ? async (...args: unknown[]) => call(...args) : call;
  }

  set(target: object, key: PropertyKey, value: unknown): boolean {
    this.#session.assertLive();
    this.#tainted = true;
    return Reflect.set(target, key, value);
  }

  #track(work: Promise<unknown>): Promise<unknown> {
    this.#callsInFlight++;
    return work.then(
      (result) => {
        this.#callsInFlight--;
        return result;
      },
      (error: unknown) => {
        this.#callsInFlight--;
        // A failed call can leave the unit of work half updated.
        this.#tainted = true;
        throw this.#session.noteOrigin(error);
      },
    );
  }
}
