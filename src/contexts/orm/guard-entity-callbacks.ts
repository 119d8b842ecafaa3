import { Utils, type MetadataStorage } from '@mikro-orm/core';
import { TransactionalEntityManager } from './transactional-entity-manager.ts';

type Callback = (...args: never[]) => unknown;

/** The callbacks that need no wrapper: Leasehold's own, and those that are a wrapper already. */
const safeCallbacks = new WeakSet<Callback>();

/** Exempts one of Leasehold's own callbacks, which keeps no EntityManager, from the wrapper. */
export function keepsNoEntityManager<T extends Callback>(callback: T): T {
  safeCallbacks.add(callback);
  return callback;
}

/**
 * MikroORM passes the pooled EntityManager itself to the callbacks in an entity's definition. One
 * that kept it could later use it during another tenant's lease. So each callback is wrapped to get
 * the lease's proxy instead, which stops working when the lease ends.
 */
export function guardEntityCallbacks(metadata: MetadataStorage): void {
  for (const meta of metadata) {
    guard(meta, 'expression');
    Object.values(meta.filters ?? {}).forEach(guardFilter);
    for (const property of meta.props) {
      guard(property, 'onCreate');
      guard(property, 'onUpdate');
    }
  }
}

/** Wraps the callback of a filter in the same way. Returns the filter, which it has changed. */
export function guardFilter<Filter extends { cond?: unknown }>(filter: Filter): Filter {
  guard(filter, 'cond');
  return filter;
}

function guard<Owner>(owner: Owner, name: keyof Owner): void {
  const callback = owner[name] as Callback | undefined;
  if (typeof callback !== 'function' || safeCallbacks.has(callback)) return;
  // A Proxy keeps the function's `length`, by which MikroORM tells whether a filter needs
  // arguments.
  const wrapper = new Proxy(callback, {
    apply: (target, self, args: unknown[]): unknown =>
      Reflect.apply(target, self, args.map(withLeaseProxy)),
  });
  safeCallbacks.add(wrapper);
  owner[name] = wrapper as Owner[keyof Owner];
}

/** Replaces a pooled EntityManager, whether it is the argument or the `em` of a query's options. */
function withLeaseProxy(argument: unknown): unknown {
  // A fork has no proxy, and needs none: it belongs to one lease.
  if (argument instanceof TransactionalEntityManager) return argument.proxy ?? argument;
  // For a filter with `rls`, MikroORM passes proxies that notice every property that is read.
  const hasManager =
    Object.hasOwn(Object(argument) as object, 'em') && Utils.isPlainObject(argument);
  return hasManager && argument.em instanceof TransactionalEntityManager
    ? { ...argument, em: withLeaseProxy(argument.em) }
    : argument;
}
