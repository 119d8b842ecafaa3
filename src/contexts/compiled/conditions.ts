import {
  raw,
  RawQueryFragment,
  ReferenceKind,
  Utils,
  type EntityProperty,
  type Platform,
} from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import { Comparison, type Subject } from './comparison.ts';
import { isJsonPath, typedElement, typedPath } from './json.ts';
import { placeOf } from './literals.ts';
import { isRecord, Placeholder, placeholdersIn, refuseQuery } from './placeholder.ts';
import type { Template } from './template.ts';

type Condition = Record<PropertyKey, unknown>;
type Key = string | symbol;
type Sql = { sql: string; params: unknown[] };
/** Has the ORM write a condition that holds no placeholder, for one fixed left side. */
type Write = (condition: unknown) => Sql;

/** The ORM's helper, with the private methods that write every comparison. */
interface Helper {
  splitField(key: string): [alias: string, field: string];
  getProperty(field: string, alias: string): EntityProperty | undefined;
  /** Writes a whole condition, or one of those in `$and`, `$or` or `$not`. */
  _appendQueryCondition: (type: unknown, condition: unknown, operator?: string) => Sql;
  /** Writes `condition[key]`, in `where`, `having`, a join or `on conflict`. */
  appendQuerySubCondition: (type: unknown, condition: Condition, key: Key) => Sql;
  /** Writes the operators for one field of the elements of a JSON array. */
  buildEmbeddedArrayOperatorCondition: (left: string, ops: Condition, params: unknown[]) => string;
}

const JSON_PATH: Subject = { place: 'expression', isJsonPath: true };
/** The ORM writes these in a way of its own, or refuses them. It is given just the value. */
const LEFT_TO_THE_ORM = new Set(['$fulltext', '$not', '$all', '$size', '$some', '$none', '$every']);

/**
 * Writes the comparisons of one builder that hold a placeholder. The ORM chooses a comparison's SQL
 * by the value, which it cannot see here, so that choice is left to a slot.
 */
export class Conditions {
  readonly #helper: Helper;
  readonly #template: Template;
  readonly #platform: Platform;
  readonly #writeByOrm: Helper['appendQuerySubCondition'];
  readonly #writeElementByOrm: Helper['buildEmbeddedArrayOperatorCondition'];
  /** Conditions on a field of array elements, by the stand-in that the ORM was given for each. */
  readonly #elements = new Map<Condition, (left: string) => Sql>();

  constructor(builder: QueryBuilder<object>, template: Template, platform: Platform) {
    const helper = builder.helper as unknown as Helper;
    this.#helper = helper;
    this.#template = template;
    this.#platform = platform;
    this.#writeByOrm = helper.appendQuerySubCondition.bind(helper);
    this.#writeElementByOrm = helper.buildEmbeddedArrayOperatorCondition.bind(helper);
  }

  /** From now on, the builder's comparisons pass through this object. */
  install(): void {
    const writeWhole = this.#helper._appendQueryCondition.bind(this.#helper);
    this.#helper._appendQueryCondition = (type, condition, operator) => {
      // The ORM would leave it out.
      if (condition instanceof Placeholder) refuseCondition(condition.name);
      return writeWhole(type, condition, operator);
    };
    this.#helper.appendQuerySubCondition = (type, condition, key) =>
      this.#write(type, key, condition[key]);
    this.#helper.buildEmbeddedArrayOperatorCondition = (left, operators, params) => {
      const written = this.#elements.get(operators)?.(left);
      if (!written) return this.#writeElementByOrm(left, operators, params);
      params.push(...written.params);
      return written.sql;
    };
  }

  #write(type: unknown, key: Key, condition: unknown): Sql {
    const writerFor =
      (left: Key): Write =>
      (each) =>
        this.#writeByOrm(type, { [left]: each }, left);
    const write = writerFor(key);
    const fragment = RawQueryFragment.getKnownFragment(key as never);
    const path = fragment && isJsonPath(fragment.sql) ? fragment.sql : undefined;
    // A builder would compare the path with the first item only. `em.find` takes any item.
    if (path && Array.isArray(condition) && condition.length > 0) condition = { $in: condition };

    const [placeholder] = placeholdersIn(condition);
    if (!placeholder) return write(condition);
    if (path) {
      const typed = raw<RawQueryFragment>(typedPath(path, condition, this.#template));
      return this.#compare(JSON_PATH, condition, writerFor(typed.key));
    }
    if (typeof key === 'symbol') return this.#compare({ place: 'expression' }, condition, write);

    const [alias, field] = this.#helper.splitField(key);
    const property = this.#helper.getProperty(field, alias);
    if (Utils.splitPrimaryKeys(key).length > 1 || property?.polymorphic) {
      refuseQuery(placeholder.name, 'is compared with several columns. Compare them one by one');
    }
    if (property?.kind === ReferenceKind.EMBEDDED && property.array) {
      if (!isRecord(condition)) refuseEmbeddable(placeholder.name);
      return write(this.#deferElements(condition, property));
    }
    // The ORM compares what the type's SQL makes of the column, and its type is not known.
    const place = property?.hasConvertToJSValueSQL
      ? 'expression'
      : placeOf(property, this.#platform);
    return this.#compare({ property, place }, condition, write);
  }

  #compare(subject: Subject, condition: unknown, write: Write): Sql {
    if (!isRecord(condition)) return this.#compareOne(subject, undefined, condition, write);
    const all = Object.entries(condition).map(([operator, operand]) =>
      this.#compareOne(subject, operator, operand, write),
    );
    const written = all.filter(({ sql }) => sql !== '');
    return {
      sql: written.map(({ sql }) => sql).join(' and '),
      params: written.flatMap(({ params }) => params),
    };
  }

  #compareOne(subject: Subject, operator: string | undefined, operand: unknown, write: Write): Sql {
    const writeWith = (value: unknown): Sql => write(operator ? { [operator]: value } : value);
    const [placeholder] = placeholdersIn(operand);
    if (!placeholder) return writeWith(operand);
    const valueOf = (item: unknown): unknown => {
      if (placeholdersIn(item).length === 0) return item;
      const comparison = new Comparison(subject, item, this.#platform);
      return this.#template.fragment(comparison.valueSlot(operator ?? '$in'));
    };

    if (operator === '$elemMatch') {
      if (!isRecord(operand)) refuseCondition(placeholder.name);
      return writeWith(this.#deferElements(operand, undefined));
    }
    if (Array.isArray(operand)) return write({ [operator ?? '$in']: operand.map(valueOf) });
    if (operator && (LEFT_TO_THE_ORM.has(operator) || !Utils.isOperator(operator, false))) {
      return writeWith(valueOf(operand));
    }

    // Only the ORM knows the left side. It writes `left = ?`, and the slot replaces `= ?`.
    const { sql, params } = write({ $eq: 0 });
    if (sql === '') return { sql, params };
    const slot = new Comparison(subject, operand, this.#platform).slot(operator);
    return {
      sql: sql.replace(/= \?$/, '?'),
      params: [...params.slice(0, -1), this.#template.fragment(slot)],
    };
  }

  /**
   * Copies a condition on the elements of a JSON array: those of an array of embeddables, or else
   * of `$elemMatch`. A field's condition is written later, when the ORM has made its left side.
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
          const typed = typedElement(left, value, this.#template);
          return this.#compare(JSON_PATH, value, this.#elementWriter(typed));
        }
        const property = embedded.targetMeta?.props.find(({ name }) => name === field);
        return this.#compare({ property, place: 'other' }, value, this.#elementWriter(left));
      });
      return standIn;
    };
    const entries = Object.entries(condition);
    return Object.fromEntries(entries.map(([field, value]) => [field, defer(field, value)]));
  }

  #elementWriter(left: string): Write {
    return (operators) => {
      const params: unknown[] = [];
      const sql = this.#writeElementByOrm(left, operators as Condition, params);
      return { sql, params };
    };
  }
}

function refuseCondition(name: string): never {
  return refuseQuery(name, 'cannot be a whole condition. Declare a query for each shape');
}

export function refuseEmbeddable(name: string): never {
  return refuseQuery(name, 'cannot be a whole embeddable here. Use one for each of its properties');
}
