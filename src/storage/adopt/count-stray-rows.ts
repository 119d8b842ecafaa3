import pg from 'pg';
import { queryOne, type Query } from '../../postgres/query.ts';
import { pointsAt } from './conditions.ts';
import { obstacle, type Obstacle } from './obstacle.ts';
import type { Relation } from './read-relations.ts';
import type { Link, MappedTable, MappedTables, Rule } from './rules.ts';
import { USE_EXTENSIONS } from './tenant-keys.ts';
import { otherKeys } from './triggers.ts';

/** A table joined with its chain of parents, and the column that then has each row's tenant. */
interface Ownership {
  joins: string;
  /** SQL. It is null for a row without a tenant. */
  key: string;
  /** SQL for whether the row is one that all tenants read. */
  isShared: string;
}

/** Undefined if the chain ends in a `through` table, whose rows can belong to several tenants. */
function ownershipOf(rule: Rule, row: string): Ownership | undefined {
  if ('column' in rule) {
    const key = `${row}.${pg.escapeIdentifier(rule.column.name)}`;
    // For a missing parent, the whole row of the outer join is null.
    const isShared = rule.sharesNulls ? `(${key} is null and ${row}.ctid is not null)` : 'false';
    return { joins: '', key, isShared };
  }
  if (rule.kind !== 'parent') return undefined;
  const parent = `${row}p`;
  const above = ownershipOf(rule.other.rule, parent);
  const join = ` left join ${rule.other.relation.sql} ${parent} on ${pointsAt(row, parent, rule.link)}`;
  return above && { ...above, joins: join + above.joins };
}

/**
 * Counts the rows that belong to no tenant, and those that point at another tenant's. It reads every
 * row of the mapped tables, as the owner.
 */
export async function countStrayRows(query: Query, tables: MappedTables): Promise<Obstacle[]> {
  const tenants = [...tables.values()].find(({ rule }) => rule.kind === 'tenants') as MappedTable;
  const tenantKey = ownershipOf(tenants.rule, 'k')?.key as string;
  await query(USE_EXTENSIONS);
  const found: Obstacle[] = [];
  const count = async (from: string, describe: (rows: string) => Obstacle): Promise<void> => {
    const { rows } = await queryOne<{ rows: number }>(
      query,
      `select count(*)::float8 as rows ${from}`,
    );
    if (rows > 0) found.push({ ...describe(`${rows} row${rows === 1 ? '' : 's'}`), rows });
  };

  for (const table of tables.values()) {
    const { relation, rule, isTop } = table;
    const own = ownershipOf(rule, 'a');
    if (!own) continue;
    const from = `from ${relation.sql} a${own.joins}`;
    if (isTop && rule.kind !== 'tenants') {
      const hasTenant = `exists (select from ${tenants.relation.sql} k where ${sameKey(tenantKey, own.key, tenants.rule, rule)})`;
      await count(`${from} where not ${own.isShared} and not ${hasTenant}`, (rows) =>
        obstacle(
          'warning',
          relation.sql,
          `has ${rows} that no tenant owns, and so no request sees.`,
          `Give them a tenant or delete them${rule.kind === 'column' ? ", or set nulls: 'shared' if those without a key are for everyone" : ''}.`,
        ),
      );
    }
    for (const key of otherKeys(table, tables)) {
      const target = tables.get(key.target);
      const crossing = target && crossingRows(own, rule, key, target);
      if (!crossing) continue;
      await count(`${from} ${crossing}`, (rows) => describeCrossing(relation, key, target, rows));
    }
  }
  return found;
}

function describeCrossing(
  { sql }: Relation,
  key: Link,
  target: MappedTable,
  rows: string,
): Obstacle {
  const pointing = `has ${rows} pointing by ${key.name} at rows of ${target.relation.name}`;
  if (target.rule.kind === 'through') {
    const problem = `${pointing} that their tenant does not see, such as former members.`;
    return obstacle(
      'warning',
      sql,
      problem,
      'None is needed if your routes allow for a relation that loads as nothing.',
    );
  }
  const problem = `${pointing} that belong to another tenant. A request cannot load those, and a delete that would cascade between the two is refused.`;
  return obstacle('failure', sql, problem, `Correct ${key.columns.join(', ')} in those rows.`);
}

function keyTypeOf(rule: Rule): string | undefined {
  if ('other' in rule) return keyTypeOf(rule.other.rule);
  return 'column' in rule ? rule.column.type : undefined;
}

/** Tenant columns of different types have the same text for one tenant. */
const sameKey = (a: string, b: string, ruleOfA: Rule, ruleOfB: Rule): string =>
  keyTypeOf(ruleOfA) === keyTypeOf(ruleOfB) ? `${a} = ${b}` : `${a}::text = ${b}::text`;

/** The rest of a query for the rows `a` whose link leads to a row that their tenant cannot read. */
function crossingRows(
  own: Ownership,
  rule: Rule,
  link: Link,
  { relation, rule: targetRule }: MappedTable,
): string | undefined {
  const join = `join ${relation.sql} b on ${pointsAt('a', 'b', link)}`;
  if (targetRule.kind === 'through') {
    const member = ownershipOf(targetRule.other.rule, 'm');
    if (!member) return undefined;
    return `${join} where ${own.key} is not null and not exists (
      select from ${targetRule.other.relation.sql} m${member.joins}
      where ${pointsAt('m', 'b', targetRule.link)} and ${sameKey(member.key, own.key, targetRule, rule)})`;
  }
  const theirs = ownershipOf(targetRule, 'b');
  if (!theirs) return undefined;
  return `${join}${theirs.joins} where ${theirs.key} is not null
    and (${own.isShared} or not (${sameKey(own.key, theirs.key, rule, targetRule)}))`;
}
