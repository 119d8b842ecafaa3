import type pg from 'pg';
import { Batch, type BatchOutcome } from '../postgres/batch.ts';
import { OWN_STATEMENT_INDEX, ownTransaction } from '../postgres/own-work.ts';
import { isReadOnlyRefusal, refuseServerIf } from '../postgres/read-only-server.ts';
import { SERVER_IDENTITY } from '../postgres/server-identity.ts';
import type { Row, Statement } from '../postgres/statement.ts';
import { REGISTRY_SETTINGS, type RegistryDatabase } from './registry-database.ts';

/**
 * Runs one of the listener's statements behind a pooler in transaction mode.
 *
 * A pooler can hide a failover from its clients, and the new primary may lack the latest locks and
 * notices. So the statement is refused unless the server's `SERVER_IDENTITY` is `server`, if given.
 */
export async function queryThroughPooler(
  client: pg.Client,
  database: RegistryDatabase,
  server: string | undefined,
  statement: { text: string; values: unknown[] | undefined },
): Promise<Row[]> {
  const sameServer = server ? `${refuseServerIf(`${SERVER_IDENTITY} <> '${server}'`)}, ` : '';
  try {
    return await runBatch(client, ownTransaction(statement, sameServer + REGISTRY_SETTINGS, true));
  } catch (error) {
    if (!isReadOnlyRefusal(error)) throw error;
    // The pooler may have had a connection left from an earlier failover, which is no reason to
    // give up the locks. The registry's pool gets such connections closed.
    await client.query('rollback');
    const [now] = await database.query<{ server: string }>(`select ${SERVER_IDENTITY} as server`);
    if (database.readOnly || (server && now?.server !== server)) throw error;
    const rows = await database.query<Row>(statement.text, statement.values);
    // A lock that is granted after the listener has disconnected is lost already.
    if (client.connection.stream.destroyed) throw error;
    return rows;
  }
}

function runBatch(client: pg.Client, statements: Statement[]): Promise<Row[]> {
  return new Promise((resolve, reject) => {
    const settle = ({ error, result }: BatchOutcome): void =>
      error ? reject(error) : resolve(result.rows);
    client.query(new Batch(statements, OWN_STATEMENT_INDEX, undefined, settle));
  });
}
