import pg from 'pg';
import type { Address } from '../config/settings.ts';
import { clearTimeout, setTimeout } from '../timers.ts';
import { lacksTls, sqlStateOf } from './database-errors.ts';
import { guardLogin } from './guard-login.ts';
import { reuseScramKeys } from './reuse-scram-keys.ts';

const KEEP_ALIVE_DELAY_MS = 30_000;
/** The SQLSTATEs of a syntax error and of a protocol violation. */
const REFUSED_OPTIONS = ['42601', '08P01'];

export interface ClientOptions {
  applicationName: string;
  /** With 0 there is no limit. */
  connectTimeoutMs: number;
  /** Ends the connect. */
  signal?: AbortSignal;
}

/** The client takes nothing from `PG*` variables, `.pgpass` or the application's `pg.defaults`. */
function createClient(address: Address, options: ClientOptions): pg.Client {
  const { host, port, database, user, password, ssl } = address;
  const config = {
    host,
    port,
    database,
    user,
    ssl,
    sslnegotiation: address.sslDirect ? ('direct' as const) : ('postgres' as const),
    enableChannelBinding: !!ssl && !!address.channelBinding,
    password: () =>
      typeof password === 'string' ? password : password({ host, port, database, user }),
    client_encoding: 'utf8',
    application_name: options.applicationName,
    // `openClient` limits the connect, because `pg` would use a timer that a test can fake.
    connectionTimeoutMillis: 0,
    keepAlive: true,
    keepAliveInitialDelayMillis: KEEP_ALIVE_DELAY_MS,
  };
  const client = new pg.Client(config) as pg.Client & { connectionParameters: object };
  // `pg` looks elsewhere for each of these that is empty, so they can only be cleared afterwards.
  Object.assign(client.connectionParameters, {
    options: address.options,
    replication: undefined,
    statement_timeout: undefined,
    lock_timeout: undefined,
    idle_in_transaction_session_timeout: undefined,
    query_timeout: undefined,
  });
  guardLogin(client.connection, address);
  reuseScramKeys(client);
  return client;
}

/** The address to try next after that error, if there is one. */
function fallbackFor(address: Address, error: unknown): Address | undefined {
  if (address.sslOptional && address.ssl && lacksTls(error)) return { ...address, ssl: false };
  // Only Neon knows its option. PostgreSQL itself and PgBouncer refuse it.
  if (address.options && REFUSED_OPTIONS.includes(sqlStateOf(error) ?? ''))
    return { ...address, options: undefined };
  return undefined;
}

/**
 * Connects a client. `onLost` is called when the connection fails later: without a listener, that
 * error would end the process. With `sslmode=prefer`, a server without TLS gets a plain connection.
 */
export async function openClient(
  address: Address,
  options: ClientOptions,
  onLost: () => void,
): Promise<pg.Client> {
  const client = createClient(address, options);
  const { signal, connectTimeoutMs } = options;
  const abort = (): void => void client.connection.stream.destroy();
  let opened = false;
  client.on('error', () => opened && onLost());
  signal?.throwIfAborted();
  signal?.addEventListener('abort', abort);
  const expire = (): void => void client.connection.stream.destroy(new Error('timeout expired'));
  const timer = connectTimeoutMs > 0 ? setTimeout(expire, connectTimeoutMs).unref() : undefined;
  try {
    await whileOpening(client, () => client.connect());
    opened = true;
    return client;
  } catch (error) {
    const fallback = fallbackFor(address, error);
    if (!fallback) throw error;
    return openClient(fallback, options, onLost);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener('abort', abort);
  }
}

/**
 * Runs one step of opening a connection, and destroys the socket if the step fails. A killed
 * backend can send its error in the same packet as its answer. `pg` then resolves the step and only
 * emits the error, so an emitted error counts as a failure too.
 */
export async function whileOpening<T>(client: pg.Client, step: () => Promise<T>): Promise<T> {
  let emitted: Error | undefined;
  const remember = (error: Error): void => {
    emitted ??= error;
  };
  client.on('error', remember);
  try {
    const result = await step();
    if (emitted) throw emitted;
    return result;
  } catch (error) {
    client.connection.stream.destroy();
    throw error;
  } finally {
    client.off('error', remember);
  }
}
