import { hasAnyRight, watchedDigest } from '../../postgres/adopted-binding.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { queryOne, type Query } from '../../postgres/query.ts';
import type { SearchView } from '../../postgres/search-views.ts';
import type { AdoptionFindings } from '../../serving/isolation/placement-catalog.ts';
import { SEARCH_COLUMNS } from '../../serving/isolation/read-findings.ts';
import { admitStep, canBeClosed, closingGuard, viewGuard } from './adoption-steps.ts';
import { dollarQuote } from './dollar-quote.ts';
import { findLeaks, guardsInForce } from './find-leaks.ts';
import { describeObstacle } from './obstacle.ts';
import { readAdoptedSchema, type AdoptedSchema } from './read-adopted-schema.ts';
import { rowsOfSearchView } from './search-view.ts';
import { ADOPTION_SCHEMA, SEARCH_VIEWS, TAKE_TURN } from './sql/fragments.ts';

/** A request is waiting, so a repair gives up soon. The next check tries again. */
const REPAIR_TIMEOUT_MS = 5000;
const MAX_TRIES = 4;

const SURROUNDINGS = `
  with adopted as (select oid, relowner from pg_class
    where relnamespace = to_regnamespace(quote_ident($1)) and relkind in ('r', 'p'))
  select (select max(oid) from pg_class) as "newestOid",
    to_regclass('${ADOPTION_SCHEMA}.relations')::oid as marker,
    array(select distinct quote_ident(nspname) from pg_extension join pg_namespace n on n.oid = extnamespace
      where nspname <> 'pg_catalog' order by 1) || array(
      select split_part(setting, 'search_path=', 2) from pg_db_role_setting, unnest(setconfig) setting
      where setting ~ '^search_path=.' and setdatabase in (0, (select oid from pg_database where datname = current_database()))
        and (setrole = 0 or setrole in (select relowner from adopted)) order by setrole desc, setdatabase desc
    ) || '{public}' as "laterPath",
    exists (select from adopted where ${hasAnyRight(`'public'::name`, 'oid')}) as "hasPublicGrants"`;

const USABLE_SEARCH_VIEWS = `
  select relname as table, ev_class::regclass::text as view, array(${SEARCH_COLUMNS}) as columns
  from (${SEARCH_VIEWS}) s join pg_class t on t.oid = searched where has_table_privilege(ev_class, 'select')`;

interface Surroundings {
  newestOid: number;
  /** The relation that `adopt apply` and `adopt undo` alter to say that they have changed something. */
  marker: number | null;
  laterPath: string[];
  hasPublicGrants: boolean;
}

/** What a migration or a new deployment has left open, and can be mended without the map. */
function repairsFor({
  name,
  login,
  applied,
  admitted,
  relations,
  installed,
}: AdoptedSchema): string[] {
  if (!applied) return [];
  if (!admitted) return [admitStep(login)];
  return relations.flatMap((relation) => {
    const guard = installed.get(relation.oid);
    if (!relation.reachable) return [];
    // `create or replace view` keeps the grants, and drops `security_invoker`.
    if (guard?.kind === 'view' && !guard.intact) return viewGuard(relation).call;
    // The repair runs as the owner, and not as this session's login.
    if (guard || !canBeClosed({ ...relation, alterable: true }) || relation.schema !== name)
      return [];
    // An `adopt apply` or `adopt undo` may have come in between.
    const stillNeeded = `exists (table ${ADOPTION_SCHEMA}.applied)
      and not exists (select from ${ADOPTION_SCHEMA}.relations where relation = ${relation.oid})`;
    const block = `begin ${TAKE_TURN}; if ${stillNeeded} then ${closingGuard(relation).call}; end if; end`;
    return `do ${dollarQuote(block, 'repair')}`;
  });
}

export async function runRepairs(client: OwnerSession, repairs: readonly string[]): Promise<void> {
  await client.query(`set statement_timeout = ${REPAIR_TIMEOUT_MS}`);
  for (const repair of repairs) await client.query(repair);
}

/**
 * Checks with the login of requests that the adopted schema leaks nothing. It goes by what is
 * installed, and not by the map, which differs between instances during a deploy. `repair` runs
 * statements as the owner.
 */
export async function inspectForServing(
  query: Query,
  name: string,
  repair: (statements: string[]) => Promise<void>,
): Promise<AdoptionFindings> {
  let schema = await readAdoptedSchema(query, name, null);
  for (let tries = 1; ; tries++) {
    const repairs = repairsFor(schema);
    if (repairs.length > 0) await repair(repairs);
    const { marker, newestOid, laterPath, hasPublicGrants } = await queryOne<Surroundings>(
      query,
      SURROUNDINGS,
      [name],
    );
    const oids = [...(marker ? [marker] : []), ...unguardedOids(schema)];
    // Before the first `adopt apply` there is no marker, so its creation is watched for.
    const watched = { oids, newestOid, schemas: marker ? [name] : [name, ADOPTION_SCHEMA] };
    // The digest is taken first. Whatever changes after it makes the next binding fail.
    const { digest } = await queryOne<{ digest: string }>(
      query,
      `select ${watchedDigest(watched)}::text as digest`,
    );
    schema = await readAdoptedSchema(query, name, null);
    const faults = findLeaks(schema, guardsInForce(schema)).map(describeObstacle);
    const isWatched = unguardedOids(schema).every((oid) => oids.includes(oid));
    const needs = repairsFor(schema);
    const isSettled = isWatched && (needs.length === 0 || needs.join() === repairs.join());
    if (!isSettled && tries < MAX_TRIES) continue;
    if (!isWatched) faults.push('The adopted schema kept changing while it was checked.');
    const hasViews = [...schema.installed.values()].some(({ kind }) => kind === 'view');
    const views = await query<SearchView>(USABLE_SEARCH_VIEWS);
    return {
      faults,
      state: {
        name,
        watched,
        digest,
        laterPath,
        mayLoseGuards: !!marker && (hasPublicGrants || hasViews),
      },
      searchViews: views.map((each) => ({ ...each, view: rowsOfSearchView(each.view) })),
    };
  }
}

/** A grant alone would open these. No policy guards a view, whatever is installed. */
function unguardedOids(schema: AdoptedSchema): number[] {
  const kinds = guardsInForce(schema);
  return schema.relations
    .filter(({ oid, kind }) => kind !== 'table' || !kinds.has(oid))
    .map(({ oid }) => oid);
}
