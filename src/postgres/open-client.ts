import pg from 'pg';
import type { Address } from '../config/settings.ts';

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
    keepAliveInitialDelayMillis: 30_000,
  };
}

export function offersNoTls(error: unknown): boolean {
  return error instanceof Error && error.message.includes('does not support SSL');
}

/** Connects. `lost` hears of any later error, which would otherwise end the process. */
export async function openClient(
  address: Address,
  options: ClientOptions,
  lost: () => void,
): Promise<pg.Client> {
  const client = new pg.Client(clientConfig(address, options));
  let early: Error | undefined;
  client.on('error', (error) => ((early = error), lost()));
  try {
    await client.connect();
    // A backend that is killed at once can say so in the same packet as its welcome.
    if (early) throw early;
    return client;
  } catch (error) {
    client.connection.stream.destroy();
    if (!address.sslOptional || !address.ssl || !offersNoTls(error)) throw error;
    return openClient({ ...address, ssl: false }, options, lost);
  }
}
