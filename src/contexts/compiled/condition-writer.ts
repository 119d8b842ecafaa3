import {
  raw,
  isRaw,
  RawQueryFragment,
  ReferenceKind,
  Utils,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import type {
  Condition,
  ConditionHooks,
  ConditionKey,
  ConditionSql,
  OrmConditions,
  WriteField,
} from '../orm/condition-hooks.ts';
import { listsMatchNull } from '../orm/lists-match-null.ts';
import { Comparison, type LeftSide } from './comparison.ts';
import { castElement, castPath, isJsonPath } from './json-casts.ts';
import { isRecord, Placeholder, placeholdersIn } from './placeholder.ts';
import { refuseCondition, refuseEmbeddable, refuseQuery } from './refusals.ts';
import type { SqlTemplate } from './sql-template.ts';
import { typeKindOf } from './value-encoder.ts';

/** Has MikroORM write a condition that contains no placeholder, for one fixed left side. */
type Write = (condition: unknown) => ConditionSql;

const JSON_PATH: LeftSide = { typeKind: 'expression', isJsonPath: true };
/**
 * MikroORM writes special SQL for these operators, or refuses them. Only their value is dynamic.
 */
const LEFT_TO_THE_ORM = new Set(['$fulltext', '$not', '$all', '$size', '$some', '$none', '$every']);

/**
 * Writes those comparisons of one builder that contain a placeholder. MikroORM chooses the SQL of a
 * comparison by its value, such as `is not null` for `$ne: null`. The value is not known yet, so
 * that choice is left to a dynamic piece of the template.
 */
export class ConditionWriter implements ConditionHooks {
  readonly #orm: OrmConditions;
  readonly #template: SqlTemplate;
  readonly #platform: Platform;
  /** Conditions on a field of array elements, by the empty object that MikroORM got for each. */
  readonly #elements = new Map<Condition, (left: string) => ConditionSql>();

  constructor(orm: OrmConditions, template: SqlTemplate, platform: Platform) {
    this.#orm = orm;
    this.#template = template;
    this.#platform = platform;
  }

  checkCondition(condition: unknown): void {
    // MikroORM would silently drop a condition that is only a placeholder.
    if (condition instanceof Placeholder) refuseCondition(condition.name);
  }

  writeElement(left: string, operators: Condition): ConditionSql | undefined {
    return this.#elements.get(operators)?.(left);
  }

  writeField(key: ConditionKey, condition: unknown, writeByOrm: WriteField): ConditionSql {
    const write: Write = (each) => writeByOrm(key, each);
    const fragment = RawQueryFragment.getKnownFragment(key as never);
    const path = fragment && isJsonPath(fragment.sql) ? fragment.sql : undefined;
    // A builder would compare the path with the first item only, while `em.find` matches any item.
    if (path && Array.isArray(condition) && condition.length > 0) condition = { $in: condition };

    const [placeholder] = placeholdersIn(condition);
    if (!placeholder) return write(condition);
    if (path) {
      const cast = raw<RawQueryFragment>(castPath(path, condition, this.#template));
      return this.#compare(JSON_PATH, condition, (each) => writeByOrm(cast.key, each));
    }
    if (typeof key === 'symbol') return this.#compare({ typeKind: 'expression' }, condition, write);

    const property = this.#orm.propertyAt(key);
    if (Utils.splitPrimaryKeys(key).length > 1 || property?.polymorphic) {
      refuseQuery(placeholder.name, 'is compared with several columns. Compare them one by one');
    }
    if (property?.kind === ReferenceKind.EMBEDDED && property.array) {
      if (!isRecord(condition)) refuseEmbeddable(placeholder.name);
      return write(this.#deferElements(condition, property));
    }
    // With `convertToJSValueSQL`, MikroORM compares the converted column, whose type is not known.
    const typeKind = property?.hasConvertToJSValueSQL
      ? 'expression'
      : typeKindOf(property, this.#platform);
    return this.#compare({ property, typeKind }, condition, write);
  }

  #compare(left: LeftSide, condition: unknown, write: Write): ConditionSql {
    if (!isRecord(condition)) return this.#compareOne(left, undefined, condition, write);
    const all = Object.entries(condition).map(([operator, operand]) =>
      this.#compareOne(left, operator, operand, write),
    );
    const written = all.filter(({ sql }) => sql !== '');
    return {
      sql: written.map(({ sql }) => sql).join(' and '),
      params: written.flatMap(({ params }) => params),
    };
  }

  #compareOne(
    left: LeftSide,
    operator: string | undefined,
    operand: unknown,
    write: Write,
  ): ConditionSql {
    const writeWith = (value: unknown): ConditionSql =>
      write(operator ? { [operator]: value } : value);
    const [placeholder] = placeholdersIn(operand);
    if (!placeholder) return writeWith(operand);
    const valueOf = (item: unknown): unknown => {
      if (placeholdersIn(item).length === 0) return item;
      const comparison = new Comparison(left, item, this.#platform);
      return this.#template.fragment(comparison.valueOnly(operator ?? '$in'));
    };

    if (operator === '$elemMatch') {
      if (!isRecord(operand)) refuseCondition(placeholder.name);
      return writeWith(this.#deferElements(operand, undefined));
    }
    if (Array.isArray(operand) && !this.#dependsOnNulls(left, operator, operand)) {
      return write({ [operator ?? '$in']: operand.map(valueOf) });
    }
    if (operator && (LEFT_TO_THE_ORM.has(operator) || !Utils.isOperator(operator, false))) {
      return writeWith(valueOf(operand));
    }

    // Only MikroORM can write the left side. It writes `left = ?`, and a dynamic piece replaces
    // `= ?`.
    const { sql, params } = write({ $eq: 0 });
    if (sql === '') return { sql, params };
    const rightSide = new Comparison(left, operand, this.#platform).operatorAndValue(operator);
    return {
      sql: sql.replace(/= \?$/, '?'),
      params: [...params.slice(0, -1), this.#template.fragment(rightSide)],
    };
  }

  /** Whether the SQL for a list such as `[params.a, params.b]` changes when an item is null. */
  #dependsOnNulls(left: LeftSide, operator = '$in', list: unknown[]): boolean {
    const isPlainList =
      left.typeKind !== 'array' &&
      !list.some((item) => isRaw(item) && !(item instanceof Placeholder));
    return ['$in', '$nin'].includes(operator) && isPlainList && listsMatchNull(this.#platform);
  }

  /**
   * Copies a condition on the elements of a JSON array: an array of embeddables if `embedded` is
   * given, and otherwise an `$elemMatch`. Each field's condition that contains a placeholder is
   * replaced with an empty object, and is written by `writeElement` once its left side is known.
   */
  #deferElements(condition: Condition, embedded: EntityProperty | undefined): Condition {
    const defer = (field: string, value: unknown): unknown => {
      const [placeholder] = placeholdersIn(value);
      if (!placeholder) return value;
      if (Utils.isOperator(field)) {
        if (Array.isArray(value)) return value.map((each) => defer(field, each));
        if (value instanceof Placeholder) refuseCondition(value.name);
        return this.#deferElements(value as Condition, embedded);
      }
      const standIn: Condition = {};
      this.#elements.set(standIn, (left) => {
        if (!embedded) {
          const cast = castElement(left, value, this.#template);
          return this.#compare(JSON_PATH, value, this.#elementWriter(cast));
        }
        const property = embedded.targetMeta?.props.find(({ name }) => name === field);
        return this.#compare({ property, typeKind: 'other' }, value, this.#elementWriter(left));
      });
      return standIn;
    };
    const entries = Object.entries(condition);
    return Object.fromEntries(entries.map(([field, value]) => [field, defer(field, value)]));
  }

  #elementWriter(left: string): Write {
    return (operators) => this.#orm.writeElement(left, operators as Condition);
  }
}
