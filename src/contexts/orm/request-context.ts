import { EntityManager, RequestContext, type MetadataStorage } from '@mikro-orm/core';
import type { Session } from '../../postgres/session.ts';
import { TransactionalEntityManager } from './transactional-entity-manager.ts';

/** What is needed to put a lease's EntityManager into MikroORM's `RequestContext`. */
export interface ContextSource {
  readonly session: Session;
  /** MikroORM's `contextName`. */
  readonly name: string;
  readonly metadata: MetadataStorage;
  /** Called only if the context is read, so that a request which never does so pays nothing. */
  em(): EntityManager;
}

/** The EntityManagers of a context: the lease's, and those that the host's context has by name. */
class LeaseManagers extends Map<string, EntityManager> {
  readonly source: ContextSource;
  /** The context that the host application had entered, if any. */
  readonly host: RequestContext | undefined;

  constructor(source: ContextSource, enclosing: RequestContext | undefined) {
    super(enclosing?.map);
    this.source = source;
    this.host = enclosing?.map instanceof LeaseManagers ? enclosing.map.host : enclosing;
  }

  override get(name: string): EntityManager | undefined {
    return name === this.source.name ? this.source.em() : super.get(name);
  }
}

const { storage } = RequestContext as unknown as {
  storage: { run<T>(context: RequestContext | undefined, work: () => T): T };
};

/** Runs `work` so that `RequestContext.getEntityManager()` gives the lease's EntityManager. */
export function inRequestContext<T>(source: ContextSource, work: () => T): T {
  const enclosing = RequestContext.currentRequestContext();
  if (enclosing && isKept(enclosing.map, source)) return work();
  return storage.run(new RequestContext(new LeaseManagers(source, enclosing)), work);
}

const { getContext } = EntityManager.prototype as { getContext: GetContext };
type GetContext = (this: EntityManager, validate?: boolean) => EntityManager;

/**
 * Keeps the EntityManagers of the host's own MikroORM from resolving to a lease. They look in the
 * same `RequestContext`, and would run some calls on the lease and others on their own connection.
 * MikroORM has no option for this that Leasehold could set, so its method is replaced.
 */
export function hideLeasesFromOtherOrms(): void {
  EntityManager.prototype.getContext = getOwnContext as never;
}

function getOwnContext(this: EntityManager, validate?: boolean): EntityManager {
  const isOwn = this instanceof TransactionalEntityManager;
  const managers = isOwn ? undefined : RequestContext.currentRequestContext()?.map;
  if (!(managers instanceof LeaseManagers)) return getContext.call(this, validate);
  return storage.run(managers.host, () => getContext.call(this, validate));
}

/**
 * Whether the enclosing context stays in force. It does if it is this lease's already, or if it
 * belongs to an ORM of the host application that maps none of the model's entities.
 */
function isKept(enclosing: Map<string, EntityManager>, source: ContextSource): boolean {
  if (enclosing instanceof LeaseManagers) return enclosing.source.session === source.session;
  const em = enclosing.get(source.name);
  if (!em) return false;
  if (em instanceof TransactionalEntityManager) {
    return em.driver.session === source.session;
  }
  const theirs = em.getMetadata();
  return ![...source.metadata].some((meta) => !meta.embeddable && theirs.has(meta.class));
}

/**
 * MikroORM's `context` option for a model. It finds the fork that `RequestContext.create()` made of
 * the EntityManager with that unique name, and never another lease's EntityManager.
 */
export function forkInRequestContext(contextName: string, name: string): EntityManager | undefined {
  const managers = RequestContext.currentRequestContext()?.map;
  if (!managers || managers instanceof LeaseManagers) return undefined;
  const em = managers.get(name) ?? managers.get(contextName);
  return em?.name === name ? em : undefined;
}
