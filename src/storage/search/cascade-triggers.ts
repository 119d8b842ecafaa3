import type { Query } from '../../postgres/query.ts';
import { objectsIn } from '../../postgres/search-path.ts';
import { VOUCHED } from '../../serving/isolation/vouched.ts';
import { FUNCTION_SOURCE, usesOf, type SchemaObject } from '../uses-of.ts';

/*
 * PostgreSQL carries out `on delete cascade` and its like as the table's owner, and so runs the
 * triggers that they fire. In a BEFORE trigger no policy binds the owner then. From version 18 on an
 * AFTER trigger runs as the owner too, who is bound only by a policy that is forced.
 */

export const vouchRemedy = (triggers: readonly string[]): string =>
  `Limit every statement of the trigger, and of the functions that it calls, to the row's tenant_id. Then say so in a migration: ${triggers.map((name) => `comment on trigger ${name} is '${VOUCHED}';`).join(' ')}`;

/**
 * A trigger that a foreign key's action can fire, directly or through other triggers, and that may
 * use tenant tables as the owner.
 */
export interface CascadeTrigger {
  /** The trigger and its table, as SQL. */
  name: string;
  /** The tenant tables that it may use. */
  reaches: string[];
  /** Those that it may use under no policy at all. */
  reachesUnguarded: string[];
}

interface Trigger {
  name: string;
  /**
   * The tables whose writes can fire it: its own table, with all parents and partitions, and the
   * tables that a cascade to it can start from.
   */
  tables: string[];
  /** Its WHEN condition, if it has one. */
  condition: string;
  source: string;
  before: boolean;
  /** Whether a foreign key's action fires it directly. */
  cascaded: boolean;
  vouched: boolean;
}

/** The bits of `pg_trigger.tgtype`. */
const [BEFORE, ON_DELETE, ON_UPDATE] = [2, 8, 16];

/**
 * The triggers on the tables of the schema `$1`, but for PostgreSQL's and Leasehold's. PostgreSQL
 * copies a partitioned table's trigger to each partition, and those copies are left out too.
 */
const TRIGGERS = `
  select format('%I on %I', tgname, relname) as name,
    array(with recursive line (member) as (
        select unnest(family) union select parent from line, lateral (
          select inhparent from pg_inherits where inhrelid = member
          union all select confrelid from pg_constraint where cascaded and conrelid = member and contype = 'f'
            and (confdeltype in ('c', 'n', 'd') or confupdtype in ('c', 'n', 'd'))) p (parent))
      select (select relname::text from pg_class where oid = member) from line) as tables,
    coalesce(substring(pg_get_triggerdef(g.oid) from ' WHEN (.*) EXECUTE FUNCTION '), '') as condition,
    ${FUNCTION_SOURCE} as source, tgtype & ${BEFORE} > 0 as before,
    obj_description(g.oid, 'pg_trigger') is not distinct from '${VOUCHED}' as vouched, cascaded
  from (${objectsIn('$1::text')}) o, lateral (select oid, relname from pg_class where oid = objid offset 0) c,
    lateral (select *, tgrelid || array(select relid::oid from pg_partition_tree(tgrelid)) as family from pg_trigger
      where tgrelid = c.oid and not tgisinternal and tgparentid = 0 and tgname <> 'leasehold_capture' offset 0) g,
    lateral (select * from pg_proc where oid = tgfoid offset 0) f,
    lateral (select exists (select from pg_constraint where conrelid = any (family) and contype = 'f' and (
      tgtype & ${ON_DELETE} > 0 and confdeltype = 'c'
      or tgtype & ${ON_UPDATE} > 0 and (confdeltype in ('n', 'd') or confupdtype in ('c', 'n', 'd')))) as cascaded offset 0) k
  where classid = 'pg_class'::regclass order by 1`;

const OBJECTS = `
  select n.* from (${objectsIn('$1::text')}) o, lateral (
    select relname::text, case when relkind = 'v' then 'view'
      when exists (select from pg_policy where polrelid = c.oid and polname = 'leasehold_tenant') then 'table'
      else 'other' end, array_to_string(array(
      select pg_get_expr(adbin, adrelid) from pg_attrdef where adrelid = c.oid
      union all select pg_get_expr(conbin, conrelid) from pg_constraint where conrelid = c.oid and contype = 'c'), ' ')
    from pg_class c
    where classid = 'pg_class'::regclass and oid = objid and relkind in ('r', 'p', 'v')
    union all select proname::text, 'function', ${FUNCTION_SOURCE} from pg_proc f
    where classid = 'pg_proc'::regclass and oid = objid offset 0) n (name, kind, source)
  where not in_extension order by 1`;

/** Leaves out each trigger that has the `VOUCHED` comment, but not the triggers that it fires. */
export async function readCascadeTriggers(query: Query, schema: string): Promise<CascadeTrigger[]> {
  const found = await query<Trigger>(TRIGGERS, [schema]);
  if (!found.some(({ cascaded }) => cascaded)) return [];
  const objects = await query<SchemaObject>(OBJECTS, [schema]);
  const tables = objects.filter(({ kind }) => kind === 'table').map(({ name }) => name);
  const triggers = found.map((trigger) => ({
    ...trigger,
    conditionUses: usesOf(objects, trigger.condition),
    uses: usesOf(objects, `${trigger.condition} ${trigger.source}`),
  }));
  type Traced = (typeof triggers)[number];
  const firedBy = (uses: Traced['uses']): Traced[] =>
    triggers.filter((trigger) => trigger.tables.some(uses));
  const withAllFired = (starts: Traced[]): Set<Traced> => {
    const all = new Set(starts);
    for (const { uses } of all) for (const next of firedBy(uses)) all.add(next);
    return all;
  };
  const cascaded = triggers.filter((trigger) => trigger.cascaded);
  // No policy applies in a BEFORE trigger or in a condition, nor in the triggers that those fire.
  const unguarded = withAllFired(
    cascaded.flatMap((trigger) => (trigger.before ? trigger : firedBy(trigger.conditionUses))),
  );
  return [...withAllFired(cascaded)]
    .filter(({ vouched }) => !vouched)
    .map((trigger) => {
      const reaches = tables.filter(trigger.uses);
      const inCondition = trigger.cascaded ? tables.filter(trigger.conditionUses) : [];
      const reachesUnguarded = unguarded.has(trigger) ? reaches : inCondition;
      return { name: trigger.name, reaches, reachesUnguarded };
    })
    .filter(({ reaches }) => reaches.length > 0);
}
