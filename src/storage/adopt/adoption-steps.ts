import pg from 'pg';
import { schemaOf, type Adopts } from '../../modules/adopts.ts';
import { digestOf } from './check-function.ts';
import { dollarQuote } from './dollar-quote.ts';
import { closedPolicy, policiesOf } from './policies.ts';
import type { Column, Relation } from './read-relations.ts';
import {
  chainOf,
  isPerTenant,
  rightsOf,
  type MappedTable,
  type MappedTables,
  type Rule,
} from './rules.ts';
import { createSearchView, searchViewName } from './search-view.ts';
import { CREATE_ADOPTION_SCHEMA } from './sql/create-adoption-schema.ts';
import { refuseWrites, triggersOf } from './triggers.ts';

/** How a relation is guarded, as `leasehold_adoption.relations` records it. */
export type GuardKind = 'tenant' | 'global' | 'view' | 'closed';

/** All that `adopt apply` installs for one relation. */
export interface Guard {
  relation: Relation;
  kind: GuardKind;
  /** A digest of which rows a tenant gets, and what it may do with them. */
  rule: string;
  /** A digest of `call`. */
  version: string;
  /** The column whose default it sets. */
  keyColumn: Column | undefined;
  call: string;
}

const describeRule = (rule: Rule): unknown =>
  chainOf(rule).map((each) => [
    each.kind,
    rightsOf(each),
    'column' in each && [each.column.name, each.sharesNulls],
    'link' in each && [each.other.relation.sql, each.link.columns, each.link.targetColumns],
  ]);

function guardOf(
  { relation, rule }: Pick<MappedTable, 'relation' | 'rule'>,
  statements: string[],
  searchView?: string,
): Guard {
  const kind = isPerTenant(rule) ? 'tenant' : (rule.kind as GuardKind);
  const column = rule.kind === 'column' && !rule.column.generated ? rule.column : undefined;
  const digest = digestOf(JSON.stringify(describeRule(rule)));
  const named = Object.entries({
    kind,
    rights: `{${rightsOf(rule).join()}}`,
    rule: digest,
    key_column: column?.name,
    key_type: column?.type,
    search_view: searchView,
  }).flatMap(([name, value]) => (value ? `${name} => ${pg.escapeLiteral(value)}` : []));
  const body = dollarQuote(`\n${statements.map((each) => `${each};\n`).join('')}`, 'guards');
  const version = digestOf(named.join() + body);
  const call = `call leasehold_adoption.protect(${pg.escapeLiteral(relation.sql)},\n  ${named.join(', ')}, version => '${version}', statements => ${body})`;
  return { relation, kind, rule: digest, version, keyColumn: column, call };
}

/** Turning row-level security on would also turn on the policies that a table has and does not use. */
export const canBeClosed = ({ kind, alterable, policies, rowSecurity }: Relation): boolean =>
  kind === 'table' && alterable && (rowSecurity || policies.length === 0);

/** A closed table's policy covers all that a request can do to it, other than `truncate`. */
export const closingGuard = (relation: Relation): Guard =>
  guardOf({ relation, rule: { kind: 'closed' } }, [
    closedPolicy(relation),
    ...refuseWrites(relation, ['insert', 'update', 'delete']),
  ]);

export const viewGuard = (relation: Relation): Guard =>
  guardOf({ relation, rule: { kind: 'view' } }, [
    `alter view ${relation.sql} set (security_invoker = true)`,
  ]);

/**
 * The guards of a map that has no errors. A relation that gets none is closed only by its lack of
 * grants: a view that is not listed, or a table that no policy can be put on.
 */
export function guardsOf(adopts: Adopts, tables: MappedTables): Guard[] {
  const all = [...tables.values()];
  const tenants = all.find(({ rule }) => rule.kind === 'tenants')?.relation as Relation;
  return all.flatMap((table) => {
    const { relation, rule, isTop } = table;
    if (rule.kind === 'view') return viewGuard(relation);
    if (relation.kind !== 'table') return rule.kind === 'global' ? guardOf(table, []) : [];
    if (rule.kind === 'closed') return canBeClosed(relation) ? closingGuard(relation) : [];
    const statements = [...policiesOf(table, tenants, tables), ...triggersOf(table, tables)];
    if (!isTop || !adopts.search?.includes(relation.name)) return guardOf(table, statements);
    return guardOf(table, [...statements, ...createSearchView(table)], searchViewName(table));
  });
}

/**
 * The statements of `adopt apply`, in order. Each is atomic and safe to repeat. They depend only on
 * the map and on the schema's own objects, so they are the same for every deployment.
 */
export function adoptionSteps(adopts: Adopts, guards: readonly Guard[]): string[] {
  const rules = Object.fromEntries(guards.map(({ relation, rule }) => [relation.sql, rule]));
  return [
    CREATE_ADOPTION_SCHEMA,
    `call leasehold_adoption.start(${pg.escapeLiteral(schemaOf(adopts))}, ${dollarQuote(JSON.stringify(rules, null, 2), 'rules')})`,
    ...guards.map(({ call }) => call),
    `call leasehold_adoption.finish(${pg.escapeLiteral(schemaOf(adopts))})`,
  ];
}

/** The one step that differs between deployments: it names the login of requests. */
export const admitStep = (login: string): string =>
  `call leasehold_adoption.admit(${pg.escapeLiteral(login)})`;
