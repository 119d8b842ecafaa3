import type { Column, PostgreSqlDriver, PostgreSqlSchemaHelper } from '@mikro-orm/postgresql';
import type { Query } from '../../postgres/query.ts';

const ENUMS = `
  select nspname as schema, typname as name,
    array(select enumlabel::text from pg_enum where enumtypid = t.oid order by enumsortorder) as items
  from pg_type t join pg_namespace n on n.oid = typnamespace where typtype = 'e'`;

interface NativeEnum {
  schema: string;
  name: string;
  items: string[];
}

/**
 * Reads the tables' columns as MikroORM sees them, by table and column name. A column that the login
 * has no right on is missing. The driver never connects: its SQL goes through `query`.
 */
export async function readOrmColumns(
  query: Query,
  driver: PostgreSqlDriver,
  schema: string,
  tables: string[],
): Promise<Map<string, Map<string, Column>>> {
  const platform = driver.getPlatform();
  // MikroORM groups the columns by a key that drops quotes, so each table goes by its position.
  const positions = new Map(tables.map((name, position) => [name, String(position)]));
  const execute = async (sql: string): Promise<object[]> => {
    const rows = await query<{ table_name: string }>(sql);
    return rows.map((row) => ({
      ...row,
      schema_name: 'at',
      table_name: positions.get(row.table_name),
    }));
  };
  const connection = { execute, getPlatform: () => platform };
  // MikroORM looks up an enum by its name, with the schema unless that is `public`.
  const enums = Object.create(null) as Record<string, NativeEnum>;
  for (const each of await query<NativeEnum>(ENUMS))
    enums[each.schema === 'public' ? each.name : `${each.schema}.${each.name}`] = each;

  const wanted = new Map([[schema, tables.map((name) => ({ table_name: name }))]]);
  const helper = platform.getSchemaHelper() as PostgreSqlSchemaHelper;
  const found = await helper.getAllColumns(connection as never, wanted, enums);
  const columnsOf = (table: string): Map<string, Column> =>
    new Map(found[`at.${positions.get(table)}`]?.map((column) => [column.name, column]));
  return new Map(tables.map((table) => [table, columnsOf(table)]));
}
