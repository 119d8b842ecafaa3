import { describeChoice } from './choose-postgres.ts';
import { startPostgres, type LocalPostgres } from './start-postgres.ts';

/**
 * Starts a server for a test or a migration draft, whose data is removed when it stops. Says on
 * standard error which PostgreSQL was chosen, since results can differ between versions.
 */
export async function startTemporaryPostgres(): Promise<LocalPostgres> {
  const server = await startPostgres({ settings: { fsync: 'off', full_page_writes: 'off' } });
  process.stderr.write(`Using ${describeChoice(server.choice)}\n`);
  return server;
}
