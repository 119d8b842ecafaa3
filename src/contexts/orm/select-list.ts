import { QueryFlag, raw, type EntityProperty } from '@mikro-orm/core';
import { QueryType, type QueryBuilder } from '@mikro-orm/postgresql';

/** What a field such as `name`, `k.name` or `k.*` refers to. */
export interface SelectedProperties {
  /** The alias of their table. */
  readonly alias: string;
  readonly properties: EntityProperty[];
  /** Whether the field is `*`. */
  readonly all: boolean;
}

/** Reads and rewrites the fields that a finished builder selects, or that its write returns. */
export class SelectList {
  readonly #builder: QueryBuilder<object>;

  constructor(builder: QueryBuilder<object>) {
    this.#builder = builder;
    // A write whose condition needs a join has the type of a select until MikroORM has built it.
    const joinsToWrite = [QueryFlag.UPDATE_SUB_QUERY, QueryFlag.DELETE_SUB_QUERY];
    if (joinsToWrite.some((flag) => builder.hasFlag(flag))) builder.getNativeQuery();
  }

  /** Whether the query uses `joinAndSelect()` or one of its variants. */
  get selectsJoinedEntities(): boolean {
    return this.#builder.state.joinedProps.size > 0;
  }

  /** Undefined if the field refers to no property, as with a column of a subquery. */
  resolve(path: string): SelectedProperties | undefined {
    const { state, helper } = this.#builder;
    const [alias, key] = helper.splitField(path as never) as string[] as [string, string];
    const table = state.aliases[alias];
    if (table?.subQuery || table?.rawTableName) return undefined;
    if (key === '*' && table) {
      const properties = table.meta.props.filter((each) => !each.embedded && !each.lazy);
      return { alias, properties, all: true };
    }
    const property = helper.getProperty(key, alias);
    if (!property) return undefined;
    return { alias: table ? alias : this.#builder.alias, properties: [property], all: false };
  }

  /** A field that selects the property's one column, or its formula, under the given name. */
  column(alias: string, property: EntityProperty, name: string): unknown {
    const { helper, type } = this.#builder;
    const path = property.embeddedPath?.join('.') ?? property.name;
    const prefix = type === QueryType.SELECT ? `${alias}.` : '';
    const source: unknown = helper.mapper(prefix + path, type, undefined, null);
    return raw(typeof source === 'string' ? '?? as ??' : '? as ??', [source, name]);
  }

  /** Replaces each field with those that `expand` returns. A union or a count is left as it is. */
  replaceFields(expand: (field: unknown) => unknown[]): void {
    const builder = this.#builder;
    const { state, type } = builder;
    if (state.unionQuery || type === QueryType.COUNT) return;
    if (!state.type) builder.select('*');
    if (type === QueryType.SELECT) {
      state.fields = state.fields?.flatMap(expand) as never;
    } else {
      // This overrides MikroORM's choice, which is to return each column that is set from a
      // placeholder, and nothing from a delete.
      builder.getNativeQuery().returning(state.returning?.flatMap(expand) as never);
    }
  }
}
