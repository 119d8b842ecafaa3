import { formatList } from '../../format-list.ts';
import { entryOf, schemaOf, type Adopts } from '../../modules/adopts.ts';
import type { Query } from '../../postgres/query.ts';
import { guardsOf, type Guard } from './adoption-steps.ts';
import { findLeaks, relationsUsedBy } from './find-leaks.ts';
import { indexWarnings } from './index-warnings.ts';
import { loginWarnings } from './login-warnings.ts';
import { obstacle, type Obstacle } from './obstacle.ts';
import { readAdoptedSchema, type AdoptedSchema } from './read-adopted-schema.ts';
import { resolveMap } from './resolve-map.ts';
import { isPerTenant, rightsOf, type MappedTable, type MappedTables } from './rules.ts';
import { uncheckedReferences } from './unchecked-references.ts';

export interface AdoptionCheck {
  schema: AdoptedSchema;
  tables: MappedTables;
  /** What `adopt apply` would install. Empty if the map does not fit the schema. */
  guards: Guard[];
  obstacles: Obstacle[];
}

const LEVELS = ['error', 'failure', 'warning'];

/** Orders obstacles with the gravest first. */
export const byLevel = (a: Obstacle, b: Obstacle): number =>
  LEVELS.indexOf(a.level) - LEVELS.indexOf(b.level);

/**
 * Finds what stands between a schema and its map, as the owner. `adopt check`, `adopt apply` and
 * `doctor` all go by it. `login` is the role of requests, which need not exist yet.
 */
export async function checkAdoption(
  query: Query,
  adopts: Adopts,
  login: string,
): Promise<AdoptionCheck> {
  const schema = await readAdoptedSchema(query, schemaOf(adopts), login);
  const { tables, errors } = resolveMap(adopts, schema.relations);
  if (schema.other !== null) {
    const problem = `is adopted already, and a database can have one adopted schema.`;
    errors.push(
      obstacle('error', `The schema ${schema.other}`, problem, 'Run `leasehold adopt undo` first.'),
    );
  }
  const guards = errors.length > 0 ? [] : guardsOf(adopts, tables);
  const kinds = new Map(guards.map(({ relation, kind }) => [relation.oid, kind]));
  const all = [...tables.values()];
  const obstacles = [
    ...errors,
    ...all.flatMap((table) => tableObstacles(schema, table)),
    // A table whose entry is wrong counts as closed, which would lead to findings that are untrue.
    ...(errors.length > 0
      ? []
      : [
          ...findLeaks(schema, kinds),
          ...all.flatMap((table) => closedSources(table, tables)),
          ...routineObstacles(schema, tables),
        ]),
    ...all.flatMap((table) => unmapped(adopts, table, tables)),
    ...indexWarnings(adopts, tables),
    ...uncheckedReferences(tables),
    ...(await loginWarnings(query, schema, all)),
  ];
  return { schema, tables, guards, obstacles: obstacles.toSorted(byLevel) };
}

/** The relations whose installed guards are not those that the map and the schema call for now. */
export function outdatedRelations({ schema, guards }: AdoptionCheck): string[] {
  const planned = new Map(guards.map((guard) => [guard.relation.oid, guard]));
  return schema.relations
    .filter(({ oid }) => {
      const [installed, guard] = [schema.installed.get(oid), planned.get(oid)];
      const isDamaged = installed?.intact === false || guard?.keyColumn?.defaultsToKey === false;
      return installed?.version !== guard?.version || isDamaged;
    })
    .map(({ sql }) => sql);
}

function tableObstacles({ installed }: AdoptedSchema, { relation, rule }: MappedTable): Obstacle[] {
  const { oid, sql, policies, rowSecurity, alterable, owner } = relation;
  const hasOwn = `has policies of its own: ${formatList(policies)}.`;
  if (rule.kind === 'closed') {
    if (policies.length === 0 || (installed.get(oid)?.hadRowSecurity ?? true)) return [];
    const problem = `${hasOwn} They were added after it was closed, and Leasehold's policy lets other logins past them.`;
    const remedy = `Run \`leasehold adopt undo --table ${relation.name}\`, and then \`leasehold adopt apply\`.`;
    return [obstacle('failure', sql, problem, remedy)];
  }
  if (!alterable) {
    const remedy = `Make the login of the server's "url" a member of ${owner}, or connect as that role.`;
    return [obstacle('error', sql, `belongs to ${owner}, so Leasehold cannot alter it.`, remedy)];
  }
  if (policies.length > 0) {
    const remedy =
      "Leasehold cannot tell how they would combine with its own. Drop them, or list the table as 'closed'.";
    return [obstacle('error', sql, hasOwn, remedy)];
  }
  if (rule.kind !== 'global' || !rowSecurity || installed.get(oid)?.hadRowSecurity === false)
    return [];
  const problem = 'has row-level security and no policy, so requests see none of its rows.';
  return [
    obstacle(
      'failure',
      sql,
      problem,
      'Turn that off.',
      `alter table ${sql} disable row level security`,
    ),
  ];
}

function closedSources({ relation, rule }: MappedTable, tables: MappedTables): Obstacle[] {
  const sources =
    rule.kind === 'view' ? relation.shows.flatMap((oid) => tables.get(oid) ?? []) : [];
  const closed = sources.filter((source) => source.rule.kind === 'closed');
  if (closed.length === 0) return [];
  const names = formatList(closed.map((source) => source.relation.name));
  const problem = `reads ${names}, which requests may not, so each use of it fails.`;
  return [obstacle('failure', relation.sql, problem, 'Add those to the map, or close the view.')];
}

/** The functions that a request's write calls, and that would fail with the request's rights. */
function routineObstacles(schema: AdoptedSchema, tables: MappedTables): Obstacle[] {
  const isWritten = (oid: number): boolean =>
    rightsOf(tables.get(oid)?.rule ?? { kind: 'closed' }).includes('update');
  const closed = [...tables.values()].filter(({ rule }) => rule.kind === 'closed');
  return schema.routines.flatMap((routine) => {
    const computes = routine.computesFor.some(isWritten);
    if (computes && !routine.granted) {
      const problem = 'is called by a default or a check constraint, but requests may not call it.';
      const sql = `grant execute on function ${routine.sql} to public`;
      return obstacle('failure', routine.sql, problem, 'Grant EXECUTE on it.', sql);
    }
    if (routine.definer || !(computes || routine.triggeredBy.some(isWritten))) return [];
    const used = relationsUsedBy(
      schema,
      routine,
      closed.map(({ relation }) => relation),
    );
    if (used.length === 0) return [];
    return obstacle(
      'warning',
      routine.sql,
      `runs when a request writes, and may use what is closed: ${formatList(used.map(({ name }) => name))}. If it does, the write gets 403.`,
      'Add that to the map, or make the function SECURITY DEFINER.',
    );
  });
}

function unmapped(
  adopts: Adopts,
  { relation, rule, isTop }: MappedTable,
  tables: MappedTables,
): Obstacle[] {
  if (rule.kind === 'global') {
    const targets = relation.foreignKeys.flatMap(({ target }) => tables.get(target) ?? []);
    const owned = targets.find((target) => isPerTenant(target.rule));
    if (!owned) return [];
    const problem = `is listed as 'global', but points at ${owned.relation.name}, so its rows may be tenants' own.`;
    return [
      obstacle('warning', relation.sql, problem, 'Make sure that every tenant may read all of it.'),
    ];
  }
  if (!isTop || rule.kind !== 'closed' || entryOf(adopts, relation.name)) return [];
  const remedy = "Give it an entry. The entry 'closed' keeps it closed, without this warning.";
  return [
    obstacle('warning', relation.sql, 'is not in the map, so it is closed to requests.', remedy),
  ];
}
