import pg from 'pg';
import { VOUCHED } from '../../serving/isolation/vouched.ts';
import { checkFunction, digestOf } from './check-function.ts';
import { areSet, columnsOf, IS_BOUND, isForeign, pointsAt, seesTarget } from './conditions.ts';
import { raiseMissing } from './policies.ts';
import type { ForeignKey, Relation } from './read-relations.ts';
import {
  dependentsOf,
  isPerTenant,
  rightsOf,
  sameColumns,
  type MappedTable,
  type MappedTables,
} from './rules.ts';

/*
 * The triggers do what policies cannot. None fires for another application: each has a condition
 * that holds only for Leasehold's requests. None names a column in its definition, which would keep
 * the team from changing that column's type.
 */

const WRITES = ['insert', 'update', 'delete', 'truncate'];
const IS_REQUEST = 'leasehold_adoption.is_request()';

/** The statements that create a table's triggers, with their functions. */
export function triggersOf(table: MappedTable, tables: MappedTables): string[] {
  const writes = rightsOf(table.rule).some((right) => right !== 'select');
  return [
    ...refuseWrites(table.relation, rightsOf(table.rule)),
    ...guardCascades(table, tables),
    ...(writes ? [...checkKeys(table, tables), ...guardOrphans(table, tables)] : []),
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
  /** Whether its function runs as the owner, and so sees every row. */
  definer?: boolean;
  when: string;
  steps: string[];
}

/** A partition gets a copy of its table's row triggers, so its own need other names. */
function rowTrigger({ sql, isPartition }: Relation, trigger: RowTrigger): string[] {
  const { timing, deferred, definer, when, steps } = trigger;
  if (steps.length === 0) return [];
  const name = `leasehold_${trigger.name}${isPartition ? `_${digestOf(sql)}` : ''}`;
  const check = checkFunction(`() returns trigger${definer ? ' security definer' : ''}`, [
    ...steps,
    `return case tg_op when 'DELETE' then old else new end;`,
  ]);
  return [
    check.create,
    ...(definer ? [`comment on function ${check.name} is '${VOUCHED}'`] : []),
    `create ${deferred ? 'constraint ' : ''}trigger ${name} ${timing} on ${sql}${deferred ? ' deferrable initially deferred' : ''}\n  for each row when (${when}) execute function ${check.name}()`,
    fireAlways(sql, name),
  ];
}

/** The relation's foreign keys, without the one that says whose a row is. The policy checks that. */
export function otherKeys({ relation, rule }: MappedTable, tables: MappedTables): ForeignKey[] {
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

const ifThen = (conditions: readonly string[], step: string): string =>
  `if ${conditions.join('\n    and ')} then\n    ${step};\n  end if;`;

/** The write inserts or deletes the row, or changes one of these columns. */
const touches = (columns: readonly string[]): string =>
  `(tg_op <> 'UPDATE' or row(${columnsOf('new', columns).join(', ')}) is distinct from row(${columnsOf('old', columns).join(', ')}))`;

/**
 * A cascade runs as the owner, under no policy. This stops one that a request has started before it
 * deletes or changes a row that is not that tenant's alone, or gives one away.
 */
function guardCascades(table: MappedTable, tables: MappedTables): string[] {
  const { relation, rule } = table;
  const others = otherKeys(table, tables);
  const keys = relation.foreignKeys.filter(
    (key) => key.setsDefault || (key.cascades.length > 0 && others.includes(key)),
  );
  // Deleting a tenant's row may clear a shared user's pointer to it.
  const events = [...new Set(keys.flatMap(({ cascades }) => cascades))].filter(
    (event) => rule.kind !== 'through' || event === 'delete',
  );
  if (events.length === 0) return [];
  const isForbidden =
    rule.kind === 'column' || rule.kind === 'parent'
      ? `(${isForeign(rule, 'old')}\n      or tg_op = 'UPDATE' and ${isForeign(rule, 'new')})`
      : `(tg_op = 'DELETE' or ${isForeign(rule, 'old')})`;
  const refuse = `raise restrict_violation using table = tg_table_name,
      message = format('the change would cascade to a row of %I that is not the tenant''s alone', tg_table_name)`;
  return rowTrigger(relation, {
    name: 'cascade',
    timing: `before ${events.toSorted().join(' or ')}`,
    when: `${IS_BOUND} and pg_trigger_depth() > 0 and not ${IS_REQUEST}`,
    steps: [ifThen([touches(keys.flatMap(({ columns }) => columns)), isForbidden], refuse)],
  });
}

/** A foreign key sees every tenant's rows, so each one between tenants' tables is checked again. */
function checkKeys(table: MappedTable, tables: MappedTables): string[] {
  const { relation } = table;
  const checks = otherKeys(table, tables).flatMap((key) => {
    const target = tables.get(key.target);
    if (!target || !isPerTenant(target.rule)) return [];
    // A user disappears with its membership. So a pointer to one is checked at once, and not in what
    // the team's own triggers write, such as the log of that removal.
    const mayDisappear = target.rule.kind === 'through';
    const conditions = [
      ...(mayDisappear ? ['pg_trigger_depth() = 1'] : []),
      areSet('new', key.columns),
      touches(key.columns),
      `not ${seesTarget('new', target.relation, key)}`,
      // By the time of the check, the row may have been changed again or deleted.
      seesTarget('new', relation, { ...key, targetColumns: key.columns }),
    ];
    const step = ifThen(
      conditions,
      `perform ${raiseMissing(relation.name, key.name, target.relation.name)}`,
    );
    return { step, deferred: key.deferrable && !mayDisappear };
  });
  return [false, true].flatMap((deferred) =>
    rowTrigger(relation, {
      name: deferred ? 'deferred_keys' : 'keys',
      timing: 'after insert or update',
      deferred,
      when: IS_BOUND,
      steps: checks.filter((check) => check.deferred === deferred).map(({ step }) => step),
    }),
  );
}

/**
 * Without a constraint, rows can outlive their parent. A tenant that gave a row of its own that
 * parent's key would get them, so the key counts as taken.
 */
function guardOrphans({ relation, rule, isTop }: MappedTable, tables: MappedTables): string[] {
  const steps = (isTop ? dependentsOf(rule, tables) : []).flatMap((child) => {
    if (child.rule.kind !== 'parent' || child.rule.link.enforced) return [];
    const { link } = child.rule;
    const hasOrphans = `exists (select from ${child.relation.sql} orphan where ${pointsAt('orphan', 'new', link)})`;
    const refuse = `raise unique_violation using table = tg_table_name, constraint = ${pg.escapeLiteral(link.name)},
      message = format('rows of a deleted row of %I still have that key', tg_table_name)`;
    // An upsert of a row that exists is no new parent.
    const isNew = `not ${seesTarget('new', relation, { ...link, columns: link.targetColumns })}`;
    return ifThen([touches(link.targetColumns), hasOrphans, isNew], refuse);
  });
  return rowTrigger(relation, {
    name: 'orphans',
    timing: 'before insert or update',
    definer: true,
    when: IS_BOUND,
    steps,
  });
}
