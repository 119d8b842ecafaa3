import { EventManager, type EventSubscriber } from '@mikro-orm/core';
import type { LeaseProxies } from './lease-proxies.ts';

/**
 * The event manager of one lease's EntityManager, which its forks share. A subscriber that is
 * registered on it goes when the lease ends. Hooks get the lease's proxies as their `em` and `uow`.
 */
export class LeaseEventManager extends EventManager {
  readonly #proxies: LeaseProxies | undefined;

  constructor(subscribers: Iterable<EventSubscriber>, proxies: LeaseProxies | undefined) {
    super(subscribers);
    this.#proxies = proxies;
  }

  override dispatchEvent(event: never, args: object, meta?: never): never {
    const given = { ...args } as Record<string, unknown>;
    for (const key of ['em', 'uow']) {
      if (key in given) given[key] = this.#proxies?.wrap(given[key]);
    }
    return super.dispatchEvent(event, given as never, meta) as never;
  }
}

/**
 * An event manager that passes each call to the one that `current` returns. MikroORM's unit of work
 * and entity factory keep the event manager that they were constructed with, so they get this one.
 */
export function forwardEvents(current: () => EventManager): EventManager {
  const forwarder = {
    dispatchEvent: (event: never, args: never, meta: never) =>
      current().dispatchEvent(event, args, meta),
    hasListeners: (event: never, meta: never) => current().hasListeners(event, meta),
  };
  return forwarder as EventManager;
}
