import { LeaseholdError } from '../errors.ts';

interface Client {
  query<Row extends object>(text: string): Promise<{ rows: Row[] }>;
}

/**
 * Creates or upgrades a schema of Leasehold's own, in the caller's transaction and under a lock
 * that lasts as long. Step n brings it to format n, and a released step never changes. Each format
 * records the oldest one whose code can still work with it, which is what allows a rolling deploy.
 */
export async function upgradeFormat(
  client: Client,
  schema: string,
  steps: readonly string[],
): Promise<void> {
  await client.query(`
    select pg_advisory_xact_lock(hashtextextended('${schema} format', 0));
    create schema if not exists ${schema};
    create table if not exists ${schema}.formats (
      format integer primary key,
      oldest_reader integer not null default 1
    )`);
  const { rows } = await client.query<{ format: number; oldest_reader: number }>(
    `select * from ${schema}.formats order by format desc limit 1`,
  );
  const { format = 0, oldest_reader: oldestReader = 0 } = rows[0] ?? {};
  if (oldestReader > steps.length) {
    const message = `The schema ${schema} has format ${format}, which needs a newer Leasehold.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  }
  for (const [index, step] of steps.entries()) {
    if (index < format) continue;
    await client.query(`insert into ${schema}.formats (format) values (${index + 1}); ${step}`);
  }
}
