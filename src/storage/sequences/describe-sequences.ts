import type { Query } from '../../postgres/query.ts';
import { columnsUsing, TENANT_SEQUENCES } from './tenant-sequences.ts';

/**
 * A sequence that tenants draw from. `step`, `start`, `bound` and `end` are multiplied by `sign`,
 * so that a descending sequence can be reasoned about as if it ascended.
 */
export interface Sequence {
  name: string;
  /** Qualified and quoted. */
  sql: string;
  /** The role that owns it, quoted. */
  role: string;
  /** The column that owns it, as `table.column`. */
  ownedBy: string | null;
  /** The columns that store its numbers as they are, by their unquoted names. */
  columns: { table: string; column: string }[];
  cycles: boolean;
  /** -1 if it descends, and otherwise 1. */
  sign: bigint;
  step: bigint;
  start: bigint;
  /** The last number that it can give. */
  bound: bigint;
  /** The last number that also fits into each of its `columns`. */
  end: bigint;
}

interface SequenceRow extends Pick<Sequence, 'name' | 'sql' | 'role' | 'ownedBy' | 'cycles'> {
  columns: { table: string; column: string; bytes: number }[];
  increment: string;
  start: string;
  min: string;
  max: string;
}

/** Matches a default that is a call of `nextval`, with at most a cast around it. */
const PLAIN_NEXTVAL = `'^\\(*nextval\\(''([^'']|'''')*''::regclass\\)(\\)::[^()]+)?$'`;

const IS_NUMBER = `exists (
  with recursive types (type) as (
    select atttypid union all select typbasetype from types, pg_type where oid = type and typtype = 'd')
  select from types where type = any ('{int2,int4,int8,numeric}'::regtype[]))`;

const SEQUENCES = `
  select relname::text as name, format('%I.%I', $1::text, relname) as sql, relowner::regrole::text as role,
    seqincrement::text as increment, seqstart::text as start, seqmin::text as min, seqmax::text as max, seqcycle as cycles,
    (select format('%I.%I', (select relname from pg_class where oid = attrelid), attname)
      from pg_depend join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
      where classid = 'pg_class'::regclass and objid = s.oid and refclassid = 'pg_class'::regclass and deptype in ('a', 'i')
    ) as "ownedBy",
    (select coalesce(json_agg(json_build_object('table', t.relname, 'column', attname, 'bytes', attlen)), '[]')
      from (${columnsUsing('s.oid')}) users,
        lateral (select relname, relnamespace from pg_class where oid = relation offset 0) t,
        lateral (select * from pg_attribute where (attrelid, attnum) = (relation, number) offset 0) a
      where t.relnamespace = (select oid from pg_namespace where nspname = $1::text) and ${IS_NUMBER}
        and not exists (select from pg_attrdef
          where (adrelid, adnum) = (relation, number) and pg_get_expr(adbin, adrelid) !~ ${PLAIN_NEXTVAL})
    ) as columns
  from (${TENANT_SEQUENCES}) s, lateral (select * from pg_sequence where seqrelid = s.oid offset 0) options
  order by relname`;

/** Lists the schema's sequences that tenants draw from. `query` must run as the owner. */
export async function describeSequences(query: Query, schema: string): Promise<Sequence[]> {
  const rows = await query<SequenceRow>(SEQUENCES, [schema]);
  return rows.map(({ increment, start, min, max, columns, ...row }) => {
    const sign = BigInt(increment) < 0n ? -1n : 1n;
    const bound = sign * BigInt(sign < 0n ? min : max);
    // A `numeric` column has no fixed size.
    const end = columns
      .filter(({ bytes }) => bytes > 0)
      .map(({ bytes }) => 2n ** BigInt(8 * bytes - 1) - (sign < 0n ? 0n : 1n))
      .reduce((least, largest) => (largest < least ? largest : least), bound);
    const step = sign * BigInt(increment);
    return { ...row, columns, sign, step, start: sign * BigInt(start), bound, end };
  });
}

const RESERVED_FRACTION = 20n;

/**
 * The last number before the sequence's *reserve*, the final twentieth of its range. No move or
 * import takes a shared sequence into its reserve.
 */
export function lastBeforeReserve({ start, end, step }: Sequence): bigint {
  const reserve = (end - start) / RESERVED_FRACTION;
  return end - (reserve > step ? reserve : step);
}
