import pg from 'pg';
import type { Address, Settings } from '../config/settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { refusesTransactions, sqlStateOf } from '../postgres/database-errors.ts';
import { clientConfig, openClient, type ClientOptions } from '../postgres/open-client.ts';
import type { Query } from '../postgres/query.ts';

/** The listener has one more connection, which makes 6 for each instance. */
const POOL_SIZE = 5;
const MAX_WAITING = 10_000;
const QUERY_TIMEOUT_MS = 10_000;

/** The registry's pool, or one transaction on it. */
export interface Queryable {
  query: Query;
}

export const registryClientOptions = ({ connections }: Settings): ClientOptions => ({
  applicationName: 'leasehold-registry',
  connectTimeoutMs: connections.connectTimeoutMs,
});

/** A small pool of connections to the database that holds the registry. */
export class RegistryDatabase implements Queryable {
  readonly pool: pg.Pool;

  static async open(settings: Settings): Promise<RegistryDatabase> {
    const options = registryClientOptions(settings);
    // Connects once before the pool exists. That shows whether `sslmode=prefer` ends up with TLS,
    // and lets a wrong URL fail with a message that names the host.
    const client = await openClient(settings.registryAddress, options, () => {}).catch(
      (cause: unknown) => {
        const { host, port, database } = settings.registryAddress;
        const message = `The registry's database ${database} at ${host}:${port} cannot be reached: ${messageOf(cause)}`;
        throw new LeaseholdError('REGISTRY_UNAVAILABLE', message, { cause });
      },
    );
    await client.end();
    return new RegistryDatabase(
      { ...settings.registryAddress, ssl: client.ssl && settings.registryAddress.ssl },
      options,
    );
  }

  private constructor(address: Address, options: ClientOptions) {
    const config = clientConfig(address, options);
    this.pool = new pg.Pool({ ...config, max: POOL_SIZE, query_timeout: QUERY_TIMEOUT_MS });
    // Ignored: a query that runs on a dead connection fails, and reports the error itself.
    this.pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  }

  async query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    if (this.pool.waitingCount > MAX_WAITING) throw registryUnavailable(undefined);
    return rowsOf<Row>(this.pool.query(text, values));
  }

  async transaction<T>(work: (db: Queryable, client: pg.ClientBase) => Promise<T>): Promise<T> {
    const client = await this.pool.connect().catch((error: unknown) => {
      throw registryUnavailable(error);
    });
    const db: Queryable = { query: (text, values) => rowsOf(client.query(text, values)) };
    let broken = false;
    try {
      await db.query('begin');
      const result = await work(db, client);
      await db.query('commit');
      return result;
    } catch (error) {
      broken = sqlStateOf(error) === 'REGISTRY_UNAVAILABLE';
      if (!broken) broken = !(await rollBack(client));
      throw error;
    } finally {
      client.release(broken);
    }
  }

  close(): Promise<void> {
    return this.pool.end();
  }
}

export function registryUnavailable(cause: unknown): LeaseholdError {
  if (refusesTransactions(cause)) {
    const message =
      'The pooler in front of the registry allows no transactions. Give the direct address as "controlUrl".';
    return new LeaseholdError('REGISTRY_UNAVAILABLE', message, { cause });
  }
  const message = 'The registry of tenants cannot be reached. Try again shortly.';
  return new LeaseholdError('REGISTRY_UNAVAILABLE', message, { cause });
}

/** Returns whether the rollback succeeded. */
function rollBack(client: pg.ClientBase): Promise<boolean> {
  return client.query('rollback').then(
    () => true,
    () => false,
  );
}

async function rowsOf<Row>(pending: Promise<pg.QueryResult>): Promise<Row[]> {
  try {
    return (await pending).rows as Row[];
  } catch (error) {
    // SQLSTATE classes 22 (bad data) and 23 (constraint violation) are for the caller to handle.
    // Any other error counts as an outage of the registry.
    throw /^2[23]/.test(sqlStateOf(error) ?? '') ? error : registryUnavailable(error);
  }
}
