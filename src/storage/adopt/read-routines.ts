import type { Query } from '../../postgres/query.ts';
import { isVouchedFunction } from '../../serving/isolation/vouched.ts';
import { FUNCTION_SOURCE } from '../uses-of.ts';

/** A function or procedure of the team's own. */
export interface Routine {
  name: string;
  /** Its name as SQL, with the schema and the types of its arguments. */
  sql: string;
  source: string;
  /** Whether it runs with its owner's rights. */
  definer: boolean;
  vouched: boolean;
  /** Whether the login has EXECUTE on it. */
  granted: boolean;
  /** Whether requests can call it: by name, or through a view, a default or a constraint. */
  callable: boolean;
  /** The OIDs of the tables whose triggers call it. */
  triggeredBy: number[];
  /** The OIDs of the tables whose defaults or check constraints call it. */
  computesFor: number[];
}

const dependents = (catalog: string, table: string): string => `array(
  select (select ${table} from ${catalog} where oid = objid) from pg_depend
  where refclassid = 'pg_proc'::regclass and refobjid = f.oid and classid = '${catalog}'::regclass)`;

const ROUTINES = `
  select proname as name, format('%I.%I(%s)', nspname, proname, oidvectortypes(proargtypes)) as sql,
    ${FUNCTION_SOURCE} as source, prosecdef as definer, ${isVouchedFunction('f.oid')} as vouched, granted,
    granted and prorettype not in ('trigger'::regtype, 'event_trigger'::regtype)
      and (nspname = $1 or has_schema_privilege($2::name, n.oid, 'usage')
        or exists (select from pg_depend where refclassid = 'pg_proc'::regclass and refobjid = f.oid and deptype = 'n')) as callable,
    ${dependents('pg_trigger', 'tgrelid')} as "triggeredBy", 
    ${dependents('pg_attrdef', 'adrelid')} || ${dependents('pg_constraint', 'conrelid')} as "computesFor"
  from pg_proc f join pg_namespace n on n.oid = pronamespace, has_function_privilege($2::name, f.oid, 'execute') granted
  where nspname !~ '^(pg_|information_schema$|leasehold($|_))'
    and not exists (select from pg_depend where classid = 'pg_proc'::regclass and objid = f.oid and deptype = 'e')
  order by 2`;

/** Reads the routines of all the team's schemas, since any of them may use the adopted `schema`. */
export const readRoutines = (query: Query, schema: string, login: string): Promise<Routine[]> =>
  query(ROUTINES, [schema, login]);
