import { hash } from 'node:crypto';
import pg from 'pg';
import { ADDING_MEMBER_SETTING } from '../../modules/add-member.ts';
import { areSet, columnsOf, IS_BOUND, isForeign, seesTarget } from './conditions.ts';
import { dollarQuote } from './dollar-quote.ts';
import { raiseMissing } from './policies.ts';
import type { ForeignKey, Relation } from './read-relations.ts';
import { isPerTenant, rightsOf, sameColumns, type Link, type MappedTable } from './rules.ts';

/*
 * The triggers do what policies cannot. None fires for another application: each has a condition
 * that holds only for Leasehold's requests. None names a column in its definition, which would keep
 * the team from changing that column's type.
 */

type Tables = ReadonlyMap<number, MappedTable>;

const WRITES = ['insert', 'update', 'delete', 'truncate'];
const IS_REQUEST = 'leasehold_adoption.is_request()';

const digestOf = (text: string): string => hash('sha256', text).slice(0, 16);

/** The statements that create a table's triggers, with their functions. */
export function triggersOf(table: MappedTable, tables: Tables): string[] {
  const writes = rightsOf(table.rule).some((right) => right !== 'select');
  return [
    ...refuseWrites(table.relation, rightsOf(table.rule)),
    ...guardCascades(table, tables),
    ...(writes ? [...checkMembers(table, tables), ...checkKeys(table, tables)] : []),
  ];
}

/** Refuses the writes that are not `allowed`, in case `PUBLIC` has been granted them. */
export function refuseWrites({ sql }: Pick<Relation, 'sql'>, allowed: readonly string[]): string[] {
  const events = WRITES.filter((write) => !allowed.includes(write)).join(' or ');
  return [
    `create trigger leasehold_refuse before ${events} on ${sql}\n  when (${IS_REQUEST}) execute function leasehold_adoption.refuse_write()`,
    fireAlways(sql, 'leasehold_refuse'),
  ];
}

/** Otherwise a session whose `session_replication_role` is `replica` would skip the trigger. */
const fireAlways = (table: string, trigger: string): string =>
  `alter table ${table} enable always trigger ${trigger}`;

interface RowTrigger {
  name: string;
  /** Such as `before insert`. */
  timing: string;
  deferred?: boolean;
  when: string;
  steps: string[];
}

/** A partition gets a copy of its table's row triggers, so its own need other names. */
function rowTrigger({ sql, isPartition }: Relation, trigger: RowTrigger): string[] {
  const { timing, deferred, when, steps } = trigger;
  if (steps.length === 0) return [];
  const name = `leasehold_${trigger.name}${isPartition ? `_${digestOf(sql)}` : ''}`;
  const body = `\nbegin\n${steps.map((step) => `  ${step}\n`).join('')}  return case tg_op when 'DELETE' then old else new end;\nend `;
  const check = `leasehold_adoption.check_${digestOf(body)}()`;
  return [
    `create or replace function ${check} returns trigger\n  language plpgsql set search_path from current as ${dollarQuote(body, 'check')}`,
    `create ${deferred ? 'constraint ' : ''}trigger ${name} ${timing} on ${sql}${deferred ? ' deferrable initially deferred' : ''}\n  for each row when (${when}) execute function ${check}`,
    fireAlways(sql, name),
  ];
}

/** The relation's foreign keys, without the one that says whose a row is. The policy checks that. */
export function otherKeys({ relation, rule }: MappedTable, tables: Tables): ForeignKey[] {
  return relation.foreignKeys.filter(({ columns, target, targetColumns }) => {
    const other = tables.get(target)?.rule;
    if (rule.kind === 'parent')
      return target !== rule.other.relation.oid || !sameColumns(columns, rule.link.columns);
    if (rule.kind !== 'column' || other?.kind !== 'tenants') return true;
    return !(
      sameColumns(columns, [rule.column.name]) && sameColumns(targetColumns, [other.column.name])
    );
  });
}

/**
 * A cascade runs as the owner, under no policy. This stops one that a request has started before it
 * deletes or changes a row that is not that tenant's alone.
 */
function guardCascades(table: MappedTable, tables: Tables): string[] {
  const { relation, rule } = table;
  const cascades = otherKeys(table, tables).flatMap((key) => key.cascades);
  // Deleting a tenant's row may clear a shared user's pointer to it.
  const events = [...new Set(cascades)].filter((e) => rule.kind !== 'through' || e === 'delete');
  if (events.length === 0) return [];
  const refuse = `raise restrict_violation using table = tg_table_name,
      message = format('the change would cascade to a row of %I that is not the tenant''s alone', tg_table_name)`;
  const isOwnDeletion = rule.kind === 'tenants' ? `tg_op = 'DELETE' or ` : '';
  return rowTrigger(relation, {
    name: 'cascade',
    timing: `before ${events.toSorted().join(' or ')}`,
    when: `${IS_BOUND} and not ${IS_REQUEST}`,
    steps: [`if ${isOwnDeletion}${isForeign(rule, 'old')} then\n    ${refuse};\n  end if;`],
  });
}

/** Fails if the write sets the link, and the tenant cannot see the row that it then points at. */
function requireVisible(from: Relation, link: Link, target: Relation, ...more: string[]): string {
  const [now, before] = ['new', 'old'].map((row) => columnsOf(row, link.columns).join(', '));
  const conditions = [
    areSet('new', link.columns),
    `(tg_op = 'INSERT' or row(${now}) is distinct from row(${before}))`,
    `not ${seesTarget('new', target, link)}`,
    ...more,
  ];
  return `if ${conditions.join('\n    and ')} then\n    perform ${raiseMissing(from.name, link.name, target.name)};\n  end if;`;
}

/** The links from this table that make the rows of `through` tables visible. */
function memberLinks({ rule }: MappedTable, tables: Tables): [Link, Relation][] {
  return [...tables.values()].flatMap((each): [Link, Relation][] =>
    each.isTop && each.rule.kind === 'through' && each.rule.other.rule === rule
      ? [[each.rule.link, each.relation]]
      : [],
  );
}

/** Runs before the write, because afterwards the new membership would make any user visible. */
function checkMembers(table: MappedTable, tables: Tables): string[] {
  const { relation } = table;
  if (relation.isPartition) return [];
  const isAllowed = `current_setting('${ADDING_MEMBER_SETTING}', true) = ${pg.escapeLiteral(relation.name)}`;
  return rowTrigger(relation, {
    name: 'members',
    timing: 'before insert or update',
    when: IS_BOUND,
    steps: memberLinks(table, tables).map(([link, target]) =>
      requireVisible(relation, link, target, `(${isAllowed}) is not true`),
    ),
  });
}

/** A foreign key sees every tenant's rows, so each one between tenants' tables is checked again. */
function checkKeys(table: MappedTable, tables: Tables): string[] {
  const { relation } = table;
  const checks = otherKeys(table, tables).flatMap((key) => {
    const target = tables.get(key.target);
    if (!target || !isPerTenant(target.rule)) return [];
    // By the time of the check, the row may have been changed again or deleted.
    const sameKey = { ...key, targetColumns: key.columns };
    const stillThere = seesTarget('new', relation, sameKey);
    return { key, step: requireVisible(relation, key, target.relation, stillThere) };
  });
  return [false, true].flatMap((deferred) =>
    rowTrigger(relation, {
      name: deferred ? 'deferred_keys' : 'keys',
      timing: 'after insert or update',
      deferred,
      when: IS_BOUND,
      steps: checks.filter(({ key }) => key.deferrable === deferred).map(({ step }) => step),
    }),
  );
}
