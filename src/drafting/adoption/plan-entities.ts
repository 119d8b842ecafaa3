import { primaryKeyOf, type Relation } from '../../storage/adopt/read-relations.ts';
import { guessedColumn, isDecided } from './guess.ts';
import type { GuessedMap } from './guess-map.ts';
import { claimEntityName, claimPropertyName, claimRelationName } from './identifiers.ts';
import { keysOn } from './table-keys.ts';

/**
 * Names that MikroORM cannot put in SQL. It takes a dot for the end of a schema's name, `?` for a
 * parameter, `as` for the start of an alias, and `*` for all columns.
 */
const UNUSABLE_NAME = /[.?]| [aA][sS] |^\*$|^__proto__$/;

/** Column names that make a syntax error in the functions which MikroORM compiles to read rows. */
const UNREADABLE_COLUMN = /^\d\w*$|[\n\r]/;

const isUnusableColumn = (name: string): boolean =>
  UNUSABLE_NAME.test(name) || UNREADABLE_COLUMN.test(name);

export interface PlannedProperty {
  name: string;
  column: string;
  /** The entity that the column points at, if the property is a relation. */
  target?: PlannedEntity;
}

/** An entity's names and relations. MikroORM's generator adds the types. */
export interface PlannedEntity {
  name: string;
  table: Relation;
  tenantColumn: string | undefined;
  properties: PlannedProperty[];
  /** Sentences on what the entity leaves out. */
  notes: string[];
}

export interface EntityPlan {
  entities: PlannedEntity[];
  skipped: { table: string; reason: string }[];
}

/**
 * Decides which tables get an entity, and gives each entity and property a name that is safe in
 * source code. `isReadable` says whether the login may see a column's definition.
 */
export function planEntities(
  map: GuessedMap,
  isReadable: (table: Relation, column: string) => boolean,
): EntityPlan {
  const open = map.tables.filter(({ guess }) => !isDecided(guess) || guess.entry !== 'closed');
  const plan: EntityPlan = { entities: [], skipped: [] };
  const taken = new Set<string>();
  for (const { table, guess } of [{ table: map.tenants.table, guess: undefined }, ...open]) {
    const reason = whyUnmappable(table, isReadable);
    if (reason) {
      plan.skipped.push({ table: table.name, reason });
      continue;
    }
    const name = claimEntityName(table.name, taken);
    const tenantColumn = guessedColumn(guess);
    plan.entities.push({ name, table, tenantColumn, properties: [], notes: [] });
  }
  const byOid = new Map(plan.entities.map((entity) => [entity.table.oid, entity]));
  for (const entity of plan.entities) addProperties(entity, byOid);
  return plan;
}

function whyUnmappable(
  table: Relation,
  isReadable: (table: Relation, column: string) => boolean,
): string | undefined {
  if (table.kind !== 'table') return `it is a ${table.kind}`;
  const primaryKey = primaryKeyOf(table);
  if (!primaryKey) return 'it has no primary key';
  if (UNUSABLE_NAME.test(table.name) || primaryKey.some(isUnusableColumn))
    return 'MikroORM cannot use its name, or the name of its primary key';
  if (!table.columns.every(({ name }) => isReadable(table, name)))
    return "the login in the server's url has no right on some of its columns";
  return undefined;
}

function addProperties(entity: PlannedEntity, entities: Map<number, PlannedEntity>): void {
  for (const { name: column } of entity.table.columns) {
    if (isUnusableColumn(column)) {
      entity.notes.push(`The column ${column} is left out, because MikroORM cannot use its name.`);
    } else {
      entity.properties.push({ name: '', column, target: targetOf(entity, column, entities) });
    }
  }
  // Plain columns choose first, so `author` keeps its name beside the relation `author_id`.
  const taken = new Set<string>();
  for (const property of entity.properties.filter(({ target }) => !target))
    property.name = claimPropertyName(property.column, taken);
  for (const property of entity.properties.filter(({ target }) => target))
    property.name = claimRelationName(property.column, taken);
}

/**
 * The entity whose whole primary key the column points at. Other foreign keys stay plain columns,
 * because a generated relation would join by the wrong column, or share a column with another.
 */
function targetOf(
  { table }: PlannedEntity,
  column: string,
  entities: Map<number, PlannedEntity>,
): PlannedEntity | undefined {
  const [key] = keysOn(table, column);
  const target = key && entities.get(key.target);
  // MikroORM names a variable after the target's table, so that name cannot start with a digit.
  if (!target || /^\d/.test(target.table.name)) return undefined;
  const [id, ...more] = primaryKeyOf(target.table) ?? [];
  if (more.length > 0 || id !== key.targetColumns[0]) return undefined;
  // MikroORM follows a primary key that is a relation to its end, so it must not lead in a circle.
  const isPrimary = primaryKeyOf(table)?.includes(column);
  return isPrimary && keysOn(target.table, id as string).length > 0 ? undefined : target;
}
