import type { OwnerSession } from '../../postgres/owner-session.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import { alterWithShortLock } from '../alter-with-short-lock.ts';

const COPYING = 'leasehold_catalog.copying()';

/**
 * `pg_get_triggerdef` locks the trigger's table, and fails if that is dropped meanwhile. `offset 0`
 * keeps the planner from calling it for the triggers of other schemas.
 */
const TRIGGERS = `
  select pg_get_triggerdef(g.oid) as definition, quote_ident(tgname) as name,
    tgrelid::regclass::text as table, tgenabled = 'A' as always,
    quote_nullable(obj_description(g.oid, 'pg_trigger')) as comment
  from (${objectsIn('$1::text')}) o, lateral (
    select oid from pg_class c
    where classid = 'pg_class'::regclass and oid = objid and relkind in ('r', 'p') and pg_has_role(relowner, 'usage')
      and exists (select from pg_policy where polrelid = c.oid and polname = 'leasehold_tenant') offset 0) c,
    lateral (select * from pg_trigger where tgrelid = c.oid and not tgisinternal and tgparentid = 0
      and tgenabled in ('O', 'A') and tgname <> 'leasehold_capture' offset 0) g
  where strpos(replace(pg_get_triggerdef(g.oid), '"', ''), '${COPYING}') = 0`;

const DEFINITION =
  /^CREATE (.*? FOR EACH (?:ROW|STATEMENT)) (?:WHEN (\(.*\)) )?(EXECUTE FUNCTION .*)$/s;

interface Trigger {
  definition: string;
  name: string;
  table: string;
  always: boolean;
  /** As SQL. */
  comment: string;
}

/**
 * Makes the triggers of tenant tables skip copied rows. Only a superuser can disable triggers for
 * one session, so each trigger is permanently given a WHEN condition that is false during a copy.
 */
export async function exemptTriggers(client: OwnerSession, schema: string): Promise<void> {
  const { rows } = await client.query<Trigger>(TRIGGERS, [schema]);
  for (const trigger of rows) await alterWithShortLock(client, [trigger.table], rewrite(trigger));
}

function rewrite({ definition, name, table, always, comment }: Trigger): string {
  const [, head, condition = 'true', action] = DEFINITION.exec(definition) ?? [];
  return `drop trigger ${name} on ${table};
    create ${head} when (not ${COPYING} and ${condition}) ${action};
    comment on trigger ${name} on ${table} is ${comment};
    ${always ? `alter table ${table} enable always trigger ${name}` : ''}`;
}
