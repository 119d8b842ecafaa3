import type { Session } from '../../postgres/session.ts';

type Method = (this: unknown, ...args: unknown[]) => unknown;

const names = (list: string): Set<PropertyKey> => new Set(list.trim().split(/\s+/));

/** They hold no tenant's state, and an entity needs them to be printed after its lease. */
const TIMELESS = names('then config metadata getMetadata getPlatform getComparator constructor');

/** They hand `this` to what they build, so they run on the handle. */
const BUILDERS = names('createQueryBuilder qb');

/** What these leave behind, a reset removes. Calling anything else costs the context its reuse. */
const RESETTABLE = names(`
  find findOne findAll findOneOrFail findAndCount findByCursor count countBy refresh refreshOrFail
  populate create assign persist remove flush tryFlush clear merge map getReference lock clone
  insert insertMany upsert upsertMany nativeUpdate nativeDelete execute callRoutine
  transactional begin commit rollback isInTransaction isTransactionDisabled getTransactionContext
  fork getContext getDriver getConnection getKysely getRepository repo getHydrator getAbortOptions
  getSessionContext getTransactionSessionContext withSessionContext getFilterParams applyFilters
  tryCache storeCache clearCache prepareOptions preparePopulate processWhere canPopulate
  getUnitOfWork getEntityFactory getEntityLoader getIdentityMap getById getByEntity keys store
  register unsetIdentity cancelOrphanRemoval scheduleOrphanRemoval createReference
`);

/**
 * The stand-ins that one lease's code gets for a pooled EntityManager and its parts. They belong to
 * the lease, not to an async context, so they stay dead whoever calls them and whoever holds the
 * pooled objects by then.
 */
export class Handles implements ProxyHandler<object> {
  readonly #session: Session;
  readonly #pooled: ReadonlySet<unknown>;
  readonly #handles = new Map<unknown, object>();
  #running = 0;
  #spoiled = false;
  /** Whether the ORM did any work. A compiled query needs none of it. */
  used = false;

  constructor(session: Session, pooled: ReadonlySet<unknown>) {
    this.#session = session;
    this.#pooled = pooled;
  }

  /** Whether nothing is still running, and nothing was done that a reset would miss. */
  get clean(): boolean {
    return this.#running === 0 && !this.#spoiled;
  }

  /** The handle for a pooled object. Any other value is returned as it is. */
  of<T>(value: T): T {
    if (!this.#pooled.has(value)) return value;
    let handle = this.#handles.get(value);
    if (!handle) this.#handles.set(value, (handle = new Proxy(value as object, this)));
    return handle as T;
  }

  get(target: object, key: PropertyKey, handle: object): unknown {
    if (typeof key === 'symbol' || TIMELESS.has(key)) return Reflect.get(target, key);
    if (key === 'id') return Reflect.get(target, '_id');
    const value: unknown = Reflect.get(target, key);
    if (typeof value !== 'function') {
      this.#session.assertLive();
      if (key === 'eventManager') this.#spoiled = true;
      return value;
    }
    const call = (...args: unknown[]): unknown => {
      this.#session.assertLive();
      if (BUILDERS.has(key)) return (value as Method).apply(handle, args);
      if (!RESETTABLE.has(key)) this.#spoiled = true;
      if (key !== 'getTransactionContext') this.used = true;
      const result = (value as Method).apply(target, args);
      return result instanceof Promise ? this.#track(result) : this.of(result);
    };
    // An async method rejects, where a plain one throws.
    const rejects = !this.#session.active && value.constructor.name === 'AsyncFunction';
    return rejects ? async (...args: unknown[]) => call(...args) : call;
  }

  set(target: object, key: PropertyKey, value: unknown): boolean {
    this.#session.assertLive();
    this.#spoiled = true;
    return Reflect.set(target, key, value);
  }

  #track(work: Promise<unknown>): Promise<unknown> {
    this.#running++;
    return work.then(
      (result) => (this.#running--, result),
      (error: unknown) => {
        this.#running--;
        // A failure can leave the unit of work half way.
        this.#spoiled = true;
        throw error;
      },
    );
  }
}
