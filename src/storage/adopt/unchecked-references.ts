import pg from 'pg';
import { obstacle, type Obstacle } from './obstacle.ts';
import { primaryKeyOf } from './read-relations.ts';
import { dependentsOf, isPerTenant, type MappedTable, type MappedTables } from './rules.ts';
import { fullNounOf, plainName } from './words.ts';

/** The table's columns that a constraint or a policy checks. */
function checkedColumns({ relation, rule }: MappedTable, tables: MappedTables): string[] {
  const memberships = dependentsOf(rule, tables).flatMap((each) =>
    each.rule.kind === 'through' ? each.rule.link.columns : [],
  );
  const own =
    rule.kind === 'parent' ? rule.link.columns : 'column' in rule ? [rule.column.name] : [];
  return [...own, ...memberships, ...relation.foreignKeys.flatMap(({ columns }) => columns)];
}

/** Warns of columns that are named after a table with tenants' rows, and have no foreign key to it. */
export function uncheckedReferences(tables: MappedTables): Obstacle[] {
  const perTenant = [...tables.values()].filter(({ rule, isTop }) => isTop && isPerTenant(rule));
  const byPointerName = new Map(
    perTenant.map(({ relation }) => [`${fullNounOf(relation.name)}id`, relation]),
  );
  return perTenant.flatMap((table) => {
    const { sql, columns } = table.relation;
    const checked = checkedColumns(table, tables);
    return columns.flatMap(({ name }) => {
      const target = byPointerName.get(plainName(name));
      if (!target || checked.includes(name)) return [];
      if (target === table.relation && primaryKeyOf(target)?.includes(name)) return [];
      return obstacle(
        'warning',
        sql,
        `has no foreign key on ${name}, so a request can point it at another tenant's row of ${target.name}.`,
        'Add one, and Leasehold checks it from the next `adopt apply` on.',
        `alter table ${sql} add foreign key (${pg.escapeIdentifier(name)}) references ${target.sql} not valid`,
      );
    });
  });
}
