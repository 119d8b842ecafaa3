import pg from 'pg';
import { VOUCHED } from '../../serving/isolation/vouched.ts';
import { formatList } from '../../format-list.ts';
import { usesOf, type SchemaObject } from '../uses-of.ts';
import type { GuardKind } from './adoption-steps.ts';
import { obstacle, type Obstacle } from './obstacle.ts';
import type { AdoptedSchema } from './read-adopted-schema.ts';
import { closureOf, type Relation } from './read-relations.ts';
import type { Routine } from './read-routines.ts';

/** How each relation is guarded, or will be, by its OID. */
export type GuardKinds = ReadonlyMap<number, GuardKind>;

/** The guards that hold for the login now. A global table's rows are public with or without one. */
export function guardsInForce({ installed, admitted }: AdoptedSchema): GuardKinds {
  const inForce = [...installed.values()].filter(
    ({ kind, intact }) => kind === 'global' || (intact && admitted),
  );
  return new Map(inForce.map(({ oid, kind }) => [oid, kind]));
}

/** The relations among `candidates` that the routine may use. */
export function relationsUsedBy(
  { routines }: AdoptedSchema,
  routine: Routine,
  candidates: readonly Relation[],
): Relation[] {
  const objects = routines.map(({ name, source }): SchemaObject => ({
    name,
    source,
    kind: 'function',
  }));
  const uses = usesOf(objects, routine.source);
  return candidates.filter(({ name }) => uses(name));
}

/** Finds the ways in which a request could reach rows that its tenant must not, under those guards. */
export function findLeaks(schema: AdoptedSchema, kinds: GuardKinds): Obstacle[] {
  const byOid = new Map(schema.relations.map((relation) => [relation.oid, relation]));
  const all = (oids: readonly number[]): Relation[] => oids.flatMap((oid) => byOid.get(oid) ?? []);
  const isInvoker = ({ oid, invoker }: Relation): boolean => invoker || kinds.get(oid) === 'view';
  const isAdopted = (relation: Relation): boolean =>
    relation.schema === schema.name || all(relation.parents).some(isAdopted);

  /**
   * The tables that are not global, and whose rows the relation shows with its owner's rights. A view
   * with its caller's rights hides nothing from a caller `asOwner`, such as a materialized view's.
   */
  function privateTablesOf(start: Relation, asOwner = false): Relation[] {
    let passesInvokers = asOwner;
    const shown = closureOf(start, (relation) => {
      passesInvokers ||= relation.kind === 'materialized view';
      return relation === start || passesInvokers || !isInvoker(relation)
        ? all(relation.shows)
        : [];
    });
    return shown.filter(
      (each) => each.kind !== 'view' && isAdopted(each) && kinds.get(each.oid) !== 'global',
    );
  }

  const leaks: Obstacle[] = [];
  if (schema.bypassesPolicies) {
    const problem = 'is exempt from policies, or has the rights of an owner of the tables.';
    const remedy =
      'Give requests a login that owns nothing, and has neither SUPERUSER nor BYPASSRLS.';
    return [obstacle('error', `The login ${schema.login}`, problem, remedy)];
  }
  for (const relation of schema.relations) {
    const kind = kinds.get(relation.oid);
    if (
      (kind === 'tenant' || (relation.writable && relation.reachable)) &&
      relation.rules.length > 0
    ) {
      const problem = `has the rule ${formatList(relation.rules)}, which runs with its owner's rights.`;
      leaks.push(obstacle('error', relation.sql, problem, 'Replace the rule with a trigger.'));
    }
    const isUnguarded = kind === 'global' || (!kind && relation.reachable);
    const tables = isUnguarded && !isInvoker(relation) ? privateTablesOf(relation) : [];
    if (tables.length > 0) leaks.push(exposure(schema, relation, tables, kind));
  }

  const definers = schema.routines.filter(({ definer, vouched }) => definer && !vouched);
  const sources =
    definers.length > 0 ? schema.relations.filter((r) => privateTablesOf(r, true).length > 0) : [];
  for (const routine of definers) {
    const fires = all(routine.triggeredBy).some(
      ({ oid, kind, writable }) => kinds.get(oid) === 'tenant' || (kind === 'view' && writable),
    );
    // A trigger may keep a log in a closed table.
    const forbidden = sources.filter(({ oid }) => routine.callable || kinds.get(oid) !== 'closed');
    const used = routine.callable || fires ? relationsUsedBy(schema, routine, forbidden) : [];
    if (used.length > 0) leaks.push(definerLeak(routine, used));
  }
  return leaks;
}

function exposure(
  { login, installed }: AdoptedSchema,
  { oid, sql, kind, alterable, owner }: Relation,
  tables: readonly Relation[],
  guard: GuardKind | undefined,
): Obstacle {
  const names = formatList(tables.map(({ name }) => name));
  if (guard) {
    const problem = `is listed as 'global', but shows every tenant's rows of ${names}.`;
    return obstacle(
      'error',
      sql,
      problem,
      `List it as ${kind === 'view' ? "'view' or " : ''}'closed'.`,
    );
  }
  const revoke = `revoke all on ${sql} from ${login === 'public' ? login : `public, ${pg.escapeIdentifier(login)}`}`;
  if (kind !== 'table' || !tables.some((table) => table.oid === oid)) {
    const problem = `is open to requests, and shows the rows of ${names} under no policy.`;
    const remedy = `Grant it only to the roles that need it${kind === 'view' ? ", or list it as 'view'" : ''}.`;
    return obstacle('error', sql, problem, remedy, revoke);
  }
  if (!alterable && !installed.has(oid)) {
    const remedy = `Run \`leasehold adopt apply\` as a member of its owner ${owner}, or grant it only to the roles that need it.`;
    return obstacle('error', sql, 'is open to requests, and has no policy.', remedy, revoke);
  }
  const problem = 'is open to requests, but its policies or triggers are missing or changed.';
  return obstacle('error', sql, problem, 'Run `leasehold adopt apply`.');
}

function definerLeak({ sql, callable }: Routine, used: readonly Relation[]): Obstacle {
  const names =
    used.length > 3 ? `${used.length} tables` : formatList(used.map(({ name }) => name));
  const revoke = callable ? 'revoke EXECUTE on it from PUBLIC, ' : '';
  return obstacle(
    'error',
    sql,
    `is SECURITY DEFINER, runs for requests, and may use ${names} under no policy.`,
    `Make it SECURITY INVOKER, ${revoke}or, if all of its SQL keeps to the caller's tenant, put "${VOUCHED}" into its comment.`,
    `alter routine ${sql} security invoker`,
  );
}
