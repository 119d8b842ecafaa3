import type { OwnerSession } from '../../postgres/owner-session.ts';
import { isLockTimeout, retry } from './retry.ts';

const COPYING = 'leasehold_catalog.copying()';
const IN_SCHEMA = 'c.relnamespace = (select oid from pg_namespace where nspname = $1)';

const POLICIES = `
  select format('alter policy %I on %s', polname, polrelid::regclass)
    || coalesce(' using (${COPYING} or (' || pg_get_expr(polqual, polrelid) || '))', '')
    || coalesce(' with check (${COPYING} or (' || pg_get_expr(polwithcheck, polrelid) || '))', '') as change
  from pg_policy join pg_class c on c.oid = polrelid
  where ${IN_SCHEMA} and not polpermissive and exists (
    select from unnest(array[pg_get_expr(polqual, polrelid), pg_get_expr(polwithcheck, polrelid)]) condition
    where strpos(condition, '${COPYING}') = 0)`;

const TRIGGERS = `
  select pg_get_triggerdef(g.oid) as definition, quote_ident(tgname) as name,
    tgrelid::regclass::text as table, tgenabled = 'A' as always
  from pg_trigger g join pg_class c on c.oid = tgrelid
  where ${IN_SCHEMA} and relkind in ('r', 'p') and not tgisinternal and tgparentid = 0
    and tgenabled in ('O', 'A') and tgname <> 'leasehold_capture'
    and strpos(pg_get_triggerdef(g.oid), '${COPYING}') = 0`;

const DEFINITION =
  /^CREATE (.*? FOR EACH (?:ROW|STATEMENT)) (?:WHEN (\(.*\)) )?(EXECUTE FUNCTION .*)$/s;

interface Trigger {
  definition: string;
  name: string;
  table: string;
  always: boolean;
}

/**
 * Makes the modules' triggers skip copied rows, and their restrictive policies hide none. Without a
 * superuser nothing switches them off for one session only, so each gains a condition, once.
 */
export async function exemptCopying(client: OwnerSession, schema: string): Promise<void> {
  const policies = await client.query<{ change: string }>(POLICIES, [schema]);
  const triggers = await client.query<Trigger>(TRIGGERS, [schema]);
  for (const change of [...policies.rows.map((row) => row.change), ...triggers.rows.map(rewrite)]) {
    // Neighbours queue behind a wait for the table's lock, so it is kept short.
    await retry({ forMs: 60_000, when: isLockTimeout }, () =>
      client.query(`set local lock_timeout = 200; ${change}`),
    );
  }
}

function rewrite({ definition, name, table, always }: Trigger): string {
  const [, head, condition = 'true', action] = DEFINITION.exec(definition) ?? [];
  return `drop trigger ${name} on ${table};
    create ${head} when (not ${COPYING} and ${condition}) ${action};
    ${always ? `alter table ${table} enable always trigger ${name}` : ''}`;
}
