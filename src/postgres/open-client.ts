import pg from 'pg';
import type { Address } from '../config/settings.ts';

const KEEP_ALIVE_DELAY_MS = 30_000;

export interface ClientOptions {
  applicationName: string;
  connectTimeoutMs: number;
}

/** Everything is given explicitly, so that `pg` takes nothing from the environment or `.pgpass`. */
export function clientConfig(address: Address, options: ClientOptions): pg.ClientConfig {
  const { host, port, database, user, password, ssl } = address;
  return {
    host,
    port,
    database,
    user,
    ssl,
    password: () =>
      typeof password === 'string' ? password : password({ host, port, database, user }),
    application_name: options.applicationName,
    connectionTimeoutMillis: options.connectTimeoutMs,
    keepAlive: true,
    keepAliveInitialDelayMillis: KEEP_ALIVE_DELAY_MS,
  };
}

function offersNoTls(error: unknown): boolean {
  return error instanceof Error && error.message.includes('does not support SSL');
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
  const client = new pg.Client(clientConfig(address, options));
  client.on('error', () => onLost());
  try {
    await whileOpening(client, () => client.connect());
    return client;
  } catch (error) {
    if (!address.sslOptional || !address.ssl || !offersNoTls(error)) throw error;
    return openClient({ ...address, ssl: false }, options, onLost);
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
