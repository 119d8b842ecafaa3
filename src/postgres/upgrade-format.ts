import { LeaseholdError } from '../errors.ts';
import { sqlStateOf } from './database-errors.ts';

const DUPLICATE_TABLE = '42P07';

interface Client {
  query<Row extends object>(text: string): Promise<{ rows: Row[] }>;
}

/** PostgreSQL's own error would not say which privilege is missing, nor whose. */
const REQUIRE_CREATE = `do $$ begin
  if not has_database_privilege(current_database(), 'create') then
    raise insufficient_privilege using message = format(
      'The owner %2$I lacks CREATE on the database %1$I. An administrator can run: grant create on database %1$I to %2$I;',
      current_database(), current_user);
  end if;
end $$`;

/**
 * Creates or upgrades one of Leasehold's own schemas. It runs in the caller's transaction, and
 * holds an advisory lock until that ends. Step n brings the schema to format n, and a released step
 * never changes.
 *
 * Each format records its `oldest_reader`: the oldest format whose code can still use the schema.
 * That lets the previous version keep running during a rolling deploy.
 */
export async function upgradeFormat(
  client: Client,
  schema: string,
  steps: readonly string[],
): Promise<void> {
  // Another session may create the schema while this one waits. An advisory lock does not refresh
  // the session's cached view of the system catalogs, so IF NOT EXISTS could still miss it. The
  // first lock on a table does refresh it, so one that nothing else reads is read here.
  await client.query(`
    select pg_advisory_xact_lock(hashtextextended('${schema} format', 0));
    select from pg_catalog.pg_ts_parser limit 0;
    ${REQUIRE_CREATE};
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
    await client
      .query(`insert into ${schema}.formats (format) values (${index + 1}); ${step}`)
      .catch((cause: unknown) => {
        if (index > 0 || sqlStateOf(cause) !== DUPLICATE_TABLE) throw cause;
        const message = `The schema ${schema} has Leasehold's tables without their rows, as after loading a dump of definitions alone. Drop it and Leasehold's other schemas, but not leasehold_adoption. Or load a full backup.`;
        throw new LeaseholdError('CONFIG_INVALID', message, { cause });
      });
  }
}
