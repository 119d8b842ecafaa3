import {
  Configuration,
  UnderscoreNamingStrategy,
  type EntityMetadata,
  type EntityProperty,
} from '@mikro-orm/core';
// The built package has its own copy of @mikro-orm/entity-generator. scripts/build.js says why.
import { EntityGenerator } from '#entity-generator';
import { PostgreSqlDriver, type DatabaseSchema } from '@mikro-orm/postgresql';
import type { OrmOptions } from '../../config/orm-options.ts';
import type { Query } from '../../postgres/query.ts';
import { describeEntityTable } from './describe-entity-table.ts';
import type { GuessedMap } from './guess-map.ts';
import { planEntities, type EntityPlan, type PlannedEntity } from './plan-entities.ts';
import { readOrmColumns } from './read-orm-columns.ts';

export interface GeneratedEntities {
  /** Each `source` is one `export const`, which is valid as JavaScript and as TypeScript. */
  entities: { name: string; source: string; notes: string[] }[];
  skipped: EntityPlan['skipped'];
}

/** The generator adds a many-to-many property for a join table. It gets this name, and is removed. */
const MANY_TO_MANY = '$manyToMany';

const STYLE = {
  entityDefinition: 'defineEntity',
  inferEntityType: true,
  enumMode: 'union-type',
  outputPurePivotTables: true,
  bidirectionalRelations: false,
  identifiedReferences: false,
  scalarPropertiesForRelations: 'never',
} as const;

/** Runs MikroORM's entity generator on the map's tables. All its SQL goes through `query`. */
export async function generateEntities(
  query: Query,
  map: GuessedMap,
  orm: OrmOptions,
): Promise<GeneratedEntities> {
  const config = new Configuration(
    { driver: PostgreSqlDriver, namingStrategy: namingFor(orm), entityGenerator: STYLE } as never,
    false,
  );
  const driver = config.getDriver() as PostgreSqlDriver;
  const tables = [map.tenants, ...map.tables].map(({ table }) => table.name);
  const columns = await readOrmColumns(query, driver, map.schema, tables);
  const plan = planEntities(map, ({ name }, column) => Boolean(columns.get(name)?.has(column)));

  // By itself the generator reads every schema, and fails on a table with a quote in its name.
  const nothing = (): Promise<never[]> => Promise.resolve([]);
  Object.assign(driver.getPlatform().getSchemaHelper() as object, {
    getAllTables: nothing,
    getAllRoutines: nothing,
    loadViews: nothing,
    loadMaterializedViews: nothing,
    loadInformationSchema(schema: DatabaseSchema): void {
      for (const entity of plan.entities)
        describeEntityTable(schema, entity, columns.get(entity.table.name) ?? new Map());
    },
  });
  const byName = new Map(plan.entities.map((entity) => [entity.name, entity]));
  const files = await new EntityGenerator(driver.createEntityManager(false)).generate({
    onProcessedMetadata(metadata) {
      for (const meta of metadata) restoreNames(meta, byName.get(meta.className) as PlannedEntity);
    },
  });
  const sources = new Map(files.map(declarationIn));
  const entities = plan.entities.map(({ name, notes }) => {
    return { name, notes, source: sources.get(name) as string };
  });
  return { entities, skipped: plan.skipped };
}

/**
 * The generator writes a table's or a column's name only if the naming strategy gives another.
 * With this one it writes them all, except the plain columns that the configured strategy gets right.
 */
function namingFor({ namingStrategy = UnderscoreNamingStrategy }: OrmOptions): unknown {
  const configured = new namingStrategy();
  return class extends UnderscoreNamingStrategy {
    override getEntityName = (planned: string): string => planned;
    override columnNameToProperty = (planned: string): string => planned;
    override manyToManyPropertyName = (): string => MANY_TO_MANY;
    override classToTableName = (): string => '';
    override joinKeyColumnName = (): string => '';
    override propertyToColumnName = (name: string): string => configured.propertyToColumnName(name);
  };
}

/** Puts the database's names in the place of the planned ones, where they become quoted text. */
function restoreNames(meta: EntityMetadata, { table, properties }: PlannedEntity): void {
  meta.removeProperty(MANY_TO_MANY);
  meta.tableName = table.name;
  for (const { name, column } of properties) {
    const property = meta.properties[name];
    if (!property) continue;
    property.fieldNames = [column];
    mendProperty(property);
  }
}

/** Changes what the generator would write as invalid code, or with a type that is awkward to use. */
function mendProperty(property: EntityProperty): void {
  // It omits a default that it can parse, which would make the property required in `em.create`.
  property.default = undefined;
  // It would write `p.type(string[])`.
  if (property.type.endsWith('[]')) property.type = 'array';
  // The driver returns other types, such as `citext` and `inet`, as text.
  const isObject = ['point', 'circle'].includes(property.columnTypes[0] ?? '');
  if (property.type === 'unknown' && !isObject) property.type = 'string';
  // A property of the type `unknown` is required in `em.create` unless it has a default.
  if (property.nullable && ['unknown', 'json'].includes(property.type))
    property.defaultRaw ??= 'default';
}

/** The entity's name and its declaration, without the file's imports and its TypeScript interface. */
function declarationIn(file: string): [string, string] {
  const match = /^export const (\w+) = defineEntity\(/m.exec(file);
  const end = file.lastIndexOf('\nexport interface ');
  if (!match?.[1] || end < 0) throw new Error("MikroORM's entity generator wrote an unknown form.");
  return [match[1], withFieldNames(file.slice(match.index, end).trimEnd())];
}

/**
 * Replaces the generator's `.name(` with `.fieldName(`, except inside strings. MikroORM ignores a
 * `name` that equals the property's, and would then look for `createdAt` in a column `created_at`.
 */
function withFieldNames(code: string): string {
  const stringOrCall = /'(?:[^'\\]|\\.)*'|`(?:[^`\\]|\\.)*`|\.name\(/gs;
  return code.replace(stringOrCall, (found) => (found === '.name(' ? '.fieldName(' : found));
}
