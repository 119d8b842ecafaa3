import type { EventEmitter } from 'node:events';
import type { Server } from 'node:http';
import type { ServerHttp2Session } from 'node:http2';
import type { Socket } from 'node:net';
import type { FastifyInstance } from 'fastify';
import type { Runtime } from '../runtime.ts';
import { clearInterval, clearTimeout, setInterval, setTimeout, type Timer } from '../timers.ts';

const IDLE_SWEEP_INTERVAL_MS = 50;

export interface Lifecycle {
  /** True once the server has begun to shut down. */
  closing: boolean;
}

/**
 * Adds the hooks for a graceful shutdown. Requests that are waiting for a lease are rejected.
 * Running requests get `shutdownTimeoutMs` to finish, and then their connections are closed.
 */
export function manageLifecycle(app: FastifyInstance, runtime: Runtime): Lifecycle {
  const { shutdownTimeoutMs } = runtime.settings;
  const lifecycle = { closing: false };
  // Node's `closeAllConnections` misses WebSockets, and an HTTP/2 server does not have it.
  const sockets = trackOpen<Socket>(app.server, 'connection');
  const sessions = trackOpen<ServerHttp2Session>(app.server, 'session');
  const closeAll = (): void => sockets.forEach((socket) => socket.destroy());
  const closeIdle = (): void => {
    (app.server as Partial<Server>).closeIdleConnections?.();
    // An HTTP/2 session then takes no new requests, and closes when the running ones have ended.
    sessions.forEach((session) => session.close());
  };
  let deadline: Timer | undefined;
  let sweeper: Timer | undefined;
  app.addHook('preClose', async () => {
    lifecycle.closing = true;
    deadline = setTimeout(closeAll, shutdownTimeoutMs);
    // A keep-alive connection that becomes idle during the shutdown would keep the server open.
    sweeper = setInterval(closeIdle, IDLE_SWEEP_INTERVAL_MS);
    await runtime.leases.drain(shutdownTimeoutMs);
  });
  app.addHook('onClose', async () => {
    clearTimeout(deadline);
    clearInterval(sweeper);
    await runtime.close();
  });
  return lifecycle;
}

/** Returns the set of the objects that the server has announced by `event` and that are open. */
function trackOpen<T extends EventEmitter>(server: EventEmitter, event: string): Set<T> {
  const open = new Set<T>();
  server.on(event, (item: T) => {
    open.add(item);
    item.once('close', () => open.delete(item));
  });
  return open;
}
