import type { FastifyInstance } from 'fastify';
import type { Settings } from '../config/settings.ts';
import { performance } from '../timers.ts';

/** The share of Fastify's `pluginTimeout` that may be spent on waiting for a server. */
const WAITING_SHARE = 0.9;

/**
 * Shortens the waits for servers to fit the application's `pluginTimeout`. Otherwise Fastify
 * would fail the start first, with an error that does not name the database.
 */
export function withinPluginTimeout(app: FastifyInstance, settings: Settings): Settings {
  const { pluginTimeout = 0 } = app.initialConfig;
  if (pluginTimeout === 0) return settings;
  const waitingMs = Math.floor(pluginTimeout * WAITING_SHARE);
  const wakeTimeoutMs = Math.min(settings.connections.wakeTimeoutMs, waitingMs);
  const startDeadline = performance.now() + waitingMs;
  return { ...settings, connections: { ...settings.connections, wakeTimeoutMs, startDeadline } };
}
