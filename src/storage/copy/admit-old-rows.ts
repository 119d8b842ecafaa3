import pg from 'pg';
import { objectsIn } from '../../postgres/search-path.ts';
import { alterWithShortLock, linkedTables } from '../alter-with-short-lock.ts';
import type { CopySession } from './copy-session.ts';

/*
 * A copy must accept every row of the source, including rows that a plain INSERT would now refuse:
 * rows older than a NOT VALID constraint, rows that no longer pass a check such as `due > now()`,
 * and rows from a partition that was made by hand.
 */

const NO_PARTITION_OR_CHECK = '23514';

/** SQL that lets such rows in, and SQL that undoes it before the transaction ends. */
interface Workaround {
  lift: string;
  restore: string | null;
}

interface TableWorkaround extends Workaround {
  table: string;
}

const commentOn = (object: string): string =>
  `coalesce(format('; comment on constraint %I on %s is ', conname, ${object}) || quote_literal(obj_description(k.oid, 'pg_constraint')), '')`;

/**
 * Whether the result of the check `k` can change with time: it calls a function that is not
 * immutable.
 */
const MAY_CHANGE = `(conbin::text ~ 'SQLVALUEFUNCTION' or exists (
  select from regexp_matches(conbin::text, 'funcid (\\d+)', 'g') found join pg_proc p on p.oid = found[1]::oid
  where provolatile <> 'i'))`;

/**
 * The workaround for a NOT VALID or time-dependent constraint `$2` of table `$1`, or NOT NULL on
 * `$3`.
 */
const DROP_CONSTRAINT = `
  with recursive family (oid) as (
    select $1::regclass::oid union select inhparent from pg_inherits join family on inhrelid = family.oid)
  select conrelid::regclass::text as table,
    format('alter table %s drop constraint %I', conrelid::regclass, conname) as lift,
    format('alter table %s add constraint %I %s', conrelid::regclass, conname, pg_get_constraintdef(k.oid))
      || case when convalidated then ' not valid' else '' end || ${commentOn('conrelid::regclass')} as restore
  from pg_constraint k
  where conrelid in (table family) and (not convalidated or ${MAY_CHANGE}) and coninhcount = 0 and (conname = $2 or contype = 'n'
    and conkey = array(select attnum from pg_attribute where attrelid = conrelid and attname = $3))`;

/** The workaround for a partitioned table `$1` that has no partition for a row. */
const ADD_DEFAULT_PARTITION = `
  select c.oid::regclass::text as table,
    format('create table %1$s partition of %2$s default; call leasehold_catalog.protect(%1$L)',
      format('%s.%I', relnamespace::regnamespace, left(relname, 45) || '_leasehold_default'), c.oid::regclass) as lift, null as restore
  from pg_class c join pg_partitioned_table on partrelid = c.oid
  where c.oid = $1::regclass and partstrat <> 'h' and partdefid = 0`;

const DOMAIN_CHECKS = `
  select format('alter domain %s drop constraint %I', contypid::regtype, conname) as lift,
    format('alter domain %s add constraint %I %s', contypid::regtype, conname, pg_get_constraintdef(k.oid))
      || ${commentOn(`'domain ' || contypid::regtype`)} as restore
  from (${objectsIn('$1::text')}) o, lateral (select * from pg_constraint where contypid = objid offset 0) k
  where classid = 'pg_type'::regclass and not convalidated`;

/**
 * Runs `insert` in the caller's transaction. If it fails for one of the reasons above, this applies
 * a workaround and tries again. A constraint is dropped and added back as NOT VALID, which locks
 * its table until the transaction ends. Rows without a partition get a default partition.
 */
export async function admitOldRows(
  session: CopySession,
  insert: () => Promise<void>,
): Promise<void> {
  const { client } = session;
  const restores: string[] = [];
  for (;;) {
    await client.query('savepoint leasehold_insert');
    try {
      await insert();
      await client.query('set constraints all immediate');
      break;
    } catch (error) {
      if (!(error instanceof pg.DatabaseError) || !error.table) throw error;
      await client.query('rollback to leasehold_insert');
      const workaround = await workaroundFor(session, error);
      if (!workaround) throw error;
      const tables = await linkedTables(client, workaround.table);
      await alterWithShortLock(client, tables, workaround.lift);
      if (workaround.restore) restores.push(workaround.restore);
    }
  }
  for (const restore of restores) await client.query(restore);
}

/**
 * Drops the NOT VALID checks of the placement's domains, which old rows would fail even in a
 * staging table. Returns a function that adds them back in the same transaction. Neither step locks
 * a table.
 */
export async function suspendDomainChecks({
  client,
  schema,
}: CopySession): Promise<() => Promise<void>> {
  const { rows } = await client.query<Workaround>(DOMAIN_CHECKS, [schema]);
  for (const { lift } of rows) await client.query(lift);
  return async () => {
    for (const { restore } of rows) await client.query(restore ?? '');
  };
}

async function workaroundFor(
  { client }: CopySession,
  error: pg.DatabaseError,
): Promise<TableWorkaround | undefined> {
  const { code, schema = '', table = '', constraint, column } = error;
  const name = [schema, table].map(pg.escapeIdentifier).join('.');
  const { rows } = await (code === NO_PARTITION_OR_CHECK && !constraint
    ? client.query<TableWorkaround>(ADD_DEFAULT_PARTITION, [name])
    : client.query<TableWorkaround>(DROP_CONSTRAINT, [name, constraint, column]));
  return rows[0];
}
