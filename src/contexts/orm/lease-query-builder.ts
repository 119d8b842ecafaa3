import { isRaw, raw, RawQueryFragment, Utils, type EntityMetadata } from '@mikro-orm/core';
import { QueryBuilder, QueryType } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import { codeOf } from '../../postgres/sql-lexer.ts';
import type { Row } from '../../postgres/statement.ts';
import { TENANT_COLUMN } from '../tenant-column.ts';
import { subqueryMark } from './ambiguous-subqueries.ts';
import { refuseForeignInWrite, type OwnerRules } from './entity-owners.ts';

/** What the builder needs from its driver. */
export interface BuilderRules extends OwnerRules {
  /** The key of the lease's tenant. Undefined if the driver is attached to no lease. */
  readonly tenantKey: string | undefined;
  /** Throws `READ_ONLY` if the model may not change the entity. */
  assertWritable(meta: EntityMetadata): void;
  /** The classes whose tables have a namesake of the other kind, and whether each is the adopted one. */
  readonly namesakes: ReadonlyMap<unknown, boolean>;
}

type Method = (this: LeaseQueryBuilder<object>, ...args: unknown[]) => unknown;

/** Matches the column at the end of a selected field, and not in the condition of a subquery. */
const SELECTS_TENANT_COLUMN = new RegExp(`\\b${TENANT_COLUMN}"?\\s*(,|$)`);

/** A field's name, or a raw fragment's SQL and the names that it is given. Empty for a builder. */
const textOf = (field: unknown): string =>
  (isRaw(field) ? [field.sql, ...field.params] : [field])
    .filter((part) => typeof part === 'string')
    .join(' ');

/**
 * Removes the arguments of calls, and all brackets: `rollup(a, b), (c)` gives `rollup,c`. Only `c`
 * counts as grouped there, because a rollup also has rows that are not grouped by `a` and `b`.
 */
function withoutArguments(sql: string): string {
  let kept = '';
  let afterName = false;
  const isCall: boolean[] = [];
  for (const { kind, text, start, end } of codeOf(sql)) {
    if (text === '(') isCall.push(afterName);
    else if (text === ')') isCall.pop();
    else if (!isCall.includes(true)) kept += sql.slice(start, end);
    afterName = kind === 'word';
  }
  return kept;
}

/** The value is compared, because an unmanaged table may have a column of that name of its own. */
function hideTenantColumn(row: unknown, tenantKey: string | undefined): void {
  const key = (row as Row | null | undefined)?.[TENANT_COLUMN];
  if (key && key === tenantKey) Reflect.deleteProperty(row as object, TENANT_COLUMN);
}

/** True only if each row is a different entity, so that there is nothing to merge. */
function hasDistinctKeys(rows: readonly (Row | null)[], { primaryKeys }: EntityMetadata): boolean {
  const keys = rows.map((row) => row?.[primaryKeys[0] ?? '']);
  return (
    keys.every((key) => typeof key === 'string' || typeof key === 'number') &&
    new Set(keys).size === rows.length
  );
}

/** What `toRaw()` gave for builders that select the tenant column with a `*`. */
const wholeRowFragments = new WeakSet<object>();

/**
 * MikroORM's query builder for tables with a tenant column that their entities do not map. It adds
 * the column where PostgreSQL needs it and takes it out of results, so that a query means what it
 * would on tables without one. It also refuses a write to an entity that is read-only in its model,
 * and one that is given another tenant's entity.
 */
export class LeaseQueryBuilder<T extends object> extends QueryBuilder<T> {
  /**
   * If set, the SQL limits each tenant table to this key: the tenant filter. It is a second guard
   * beside row-level security, and is added last, so that MikroORM's own filters do not notice it.
   */
  declare tenantFilter: string | RawQueryFragment | undefined;
  /** Whether it reads from a subquery that selects the tenant column with a `*`. */
  declare readsWholeRows: boolean | undefined;

  /** Set while MikroORM writes this builder's own statement, and not a subquery. */
  declare private isWritingOwnSql: boolean | undefined;

  private get rules(): BuilderRules {
    return this.driver as unknown as BuilderRules;
  }

  override async applyFilters(...args: Parameters<QueryBuilder['applyFilters']>): Promise<void> {
    await super.applyFilters(...args);
    this.tenantFilter ??= this.rules.tenantKey;
  }

  /** Every key of a tenant table starts with the tenant column, so the conflict target must too. */
  override onConflict(fields: unknown = []): this {
    const named: unknown[] = [fields].flat();
    const complete =
      isRaw(fields) ||
      named.length === 0 ||
      named.includes(TENANT_COLUMN) ||
      !this.rules.isTenantTable(this.mainAlias.meta);
    return super.onConflict((complete ? fields : [TENANT_COLUMN, ...named]) as never) as never;
  }

  /** MikroORM's `clone` gives a plain QueryBuilder. */
  override clone(...args: Parameters<QueryBuilder['clone']>): this {
    const clone = Object.setPrototypeOf(super.clone(...args), LeaseQueryBuilder.prototype) as this;
    clone.tenantFilter = this.tenantFilter;
    clone.readsWholeRows = this.readsWholeRows;
    return clone;
  }

  override toRaw(): RawQueryFragment {
    const selectsWholeRows = this.selectsWholeTenantRows();
    const plain = super.toRaw();
    const mark = this.subqueryMark();
    const fragment = mark
      ? (raw(`/* ${mark} */ ${plain.sql}`, plain.params as []) as RawQueryFragment)
      : plain;
    if (selectsWholeRows) wholeRowFragments.add(fragment);
    return fragment;
  }

  override toQuery(): ReturnType<QueryBuilder['toQuery']> {
    this.isWritingOwnSql = true;
    try {
      return super.toQuery();
    } finally {
      this.isWritingOwnSql = false;
    }
  }

  override getNativeQuery(
    ...args: Parameters<QueryBuilder['getNativeQuery']>
  ): ReturnType<QueryBuilder['getNativeQuery']> {
    const native = super.getNativeQuery(...args);
    const mark = !this.isWritingOwnSql && this.subqueryMark();
    return mark ? native.comment(mark) : native;
  }

  private subqueryMark(): string | undefined {
    const { namesakes } = this.rules;
    if (namesakes.size === 0) return undefined;
    const [adopted] = Object.values(this.state.aliases).flatMap(
      ({ meta }) => namesakes.get(meta?.class) ?? [],
    );
    return adopted === undefined ? undefined : subqueryMark(adopted);
  }

  override async execute<Result>(...args: Parameters<QueryBuilder['execute']>): Promise<Result> {
    const result = await super.execute<Result>(...args);
    if (this.leavesRowsUnchanged()) return result;
    // A write, or `execute('run')`, gives its rows inside an object with the number affected.
    const isWrapped = this.type !== QueryType.SELECT || args[0] === 'run';
    const rows = isWrapped ? (result as { rows?: [] } | undefined)?.rows : [];
    for (const row of [result, rows].flat()) hideTenantColumn(row, this.rules.tenantKey);
    return result;
  }

  /** Turns a tenant's rows into entity data, as `execute('all')` does after it has read them. */
  mapRows(rows: readonly Row[], tenantKey: string): unknown[] {
    const {
      driver,
      mainAlias: { meta },
      state: { populate },
    } = this;
    const joined = driver.joinedProps(meta, populate);
    const shared = {};
    const mapped = rows.map((row) =>
      driver.mapResult(row as never, meta, populate, this as never, shared),
    );
    const merged =
      joined.length > 0 && !hasDistinctKeys(mapped, meta)
        ? driver.mergeJoinedResult(mapped as never[], meta, joined)
        : mapped;
    if (!this.leavesRowsUnchanged()) for (const row of merged) hideTenantColumn(row, tenantKey);
    return merged;
  }

  override async *stream(
    ...args: Parameters<QueryBuilder['stream']>
  ): AsyncIterableIterator<never> {
    const hides = !this.leavesRowsUnchanged();
    for await (const row of super.stream(...args)) {
      if (hides) hideTenantColumn(row, this.rules.tenantKey);
      yield row as never;
    }
  }

  /**
   * The tenant column is removed from a result only if a `*` brought it there, and neither the
   * entity nor a selected field asks for it.
   */
  private leavesRowsUnchanged(): boolean {
    const { fields = [], returning = [] } = this.state;
    const texts = [...fields, ...returning].map(textOf);
    if (texts.length > 0 && !texts.some((text) => text.includes('*'))) return true;
    return (
      TENANT_COLUMN in this.mainAlias.meta.properties ||
      texts.some((text) => SELECTS_TENANT_COLUMN.test(text))
    );
  }

  /** The aliases that stand for a tenant table itself, and not for a subquery on it. */
  private tenantAliases(): Map<string, EntityMetadata> {
    const { aliases, joins } = this.state;
    const { aliasName, subQuery, rawTableName } = this.mainAlias;
    const joined = Object.values(joins).filter((join) => !join.subquery);
    const names = [...(subQuery || rawTableName ? [] : [aliasName]), ...joined.map((j) => j.alias)];
    const found = new Map<string, EntityMetadata>();
    for (const name of names) {
      const meta = aliases[name]?.meta;
      if (meta && this.rules.isTenantTable(meta)) found.set(name, meta);
    }
    return found;
  }

  private selectsWholeTenantRows(): boolean {
    const { fields = ['*'] } = this.state;
    const aliases = [...this.tenantAliases().keys(), ...(this.readsWholeRows ? [this.alias] : [])];
    const stars = aliases.flatMap((alias) =>
      alias === this.alias ? ['*', `${alias}.*`] : [`${alias}.*`],
    );
    return fields.some((field) => stars.includes(field as string));
  }

  private addTenantFilter(): void {
    const { state, tenantFilter, type } = this;
    if (!tenantFilter || type === QueryType.INSERT || type === QueryType.TRUNCATE) return;
    const tenantAliases = this.tenantAliases();
    const filtered = (cond: object | undefined, column: string): object => ({
      $and: [cond ?? {}, { [column]: tenantFilter }],
    });
    if (tenantAliases.has(this.alias)) state.cond = filtered(state.cond, TENANT_COLUMN);
    for (const join of Object.values(state.joins)) {
      if (!tenantAliases.has(join.alias)) continue;
      join.cond = filtered(join.cond, `${join.alias}.${TENANT_COLUMN}`);
    }
  }

  /**
   * PostgreSQL lets a query that groups by a table's primary key use the table's other columns.
   * That key includes the tenant column, which has one value here and so changes no group.
   */
  private completeGroups(): void {
    const { state } = this;
    if (state.groupBy.length === 0 || this.usesOnlyGroupedColumns()) return;
    const grouped = this.prepareFields(state.groupBy, 'groupBy').flatMap((field) =>
      withoutArguments(
        isRaw(field) ? this.platform.formatQuery(field.sql, field.params) : String(field),
      )
        .split(',')
        .map((column) => this.helper.replaceAliases(column).replaceAll('"', '').trim()),
    );
    for (const [alias, meta] of this.tenantAliases()) {
      const isGrouped = (column: string): boolean =>
        grouped.includes(`${alias}.${column}`) ||
        (alias === this.alias && grouped.includes(column));
      const key = meta.getPrimaryProps().flatMap(({ fieldNames }) => fieldNames);
      if (key.every(isGrouped) && !isGrouped(TENANT_COLUMN)) {
        state.groupBy.push(`${alias}.${TENANT_COLUMN}`);
      }
    }
  }

  /** True for the subquery that MikroORM paginates with, whose SQL can then stay as it is. */
  private usesOnlyGroupedColumns(): boolean {
    const { fields = [], distinctOn = [], groupBy, having, orderBy } = this.state;
    const isAggregate = (key: unknown): boolean =>
      withoutArguments(RawQueryFragment.getKnownFragment(key as never)?.sql ?? '') === 'min';
    return (
      [...fields, ...distinctOn].every((field) => groupBy.includes(field)) &&
      Utils.getObjectQueryKeys(having).length === 0 &&
      orderBy.flatMap((order) => Utils.getObjectQueryKeys(order)).every(isAggregate)
    );
  }

  static {
    type Step = (builder: LeaseQueryBuilder<object>, ...args: unknown[]) => void;
    const before = (name: string, step: Step): void => {
      const original = Reflect.get(this.prototype, name) as Method;
      const method: Method = function (...args) {
        step(this, ...args);
        return original.apply(this, args);
      };
      Reflect.set(this.prototype, name, method);
    };
    for (const name of ['insert', 'insertFrom', 'update', 'delete', 'truncate']) {
      before(name, (builder) => builder.rules.assertWritable(builder.mainAlias.meta));
    }
    for (const name of ['insert', 'update', 'merge']) {
      before(name, (builder, rows) => refuseForeignInWrite(rows, builder.rules));
    }
    before('where', (builder, condition) => {
      const reads = builder.type === QueryType.SELECT || builder.type === QueryType.COUNT;
      if (!reads) refuseForeignInWrite(condition, builder.rules);
    });
    const hasWholeRows = (query: unknown): boolean =>
      query instanceof LeaseQueryBuilder
        ? query.selectsWholeTenantRows()
        : wholeRowFragments.has(query as object);
    before('from', (builder, source) => {
      builder.readsWholeRows = hasWholeRows(source);
    });
    // The private method behind `with` and `withRecursive`.
    before('addCte', (_builder, name, query, options) => {
      const { columns } = (options ?? {}) as { columns?: string[] };
      if (!columns || columns.includes(TENANT_COLUMN)) return;
      if (!hasWholeRows(query)) return;
      const message = `The query of ${String(name)} selects *, which includes ${TENANT_COLUMN}, so its columns would get the wrong names. List the fields in select().`;
      throw new LeaseholdError('CONFIG_INVALID', message);
    });
    // MikroORM calls this private method when the query is final, and it starts to write the SQL.
    before('getQueryBase', (builder) => {
      builder.addTenantFilter();
      builder.completeGroups();
    });
  }
}
