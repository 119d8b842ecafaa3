import { ReferenceKind, type EntityProperty, type Platform } from '@mikro-orm/core';
import type { QueryBuilder } from '@mikro-orm/postgresql';
import { LeaseholdError } from '../../errors.ts';
import type { Row } from '../../postgres/statement.ts';
import { SelectList } from '../orm/select-list.ts';
import { isStored } from './is-stored.ts';
import { resultConversion } from './result-conversion.ts';

/** Changes one property of a row, in place, to the value that MikroORM would give. */
type RowConverter = (row: Row) => void;

const refuse = (advice: string): never => {
  throw new LeaseholdError('CONFIG_INVALID', `A compiled query gives flat rows, so ${advice}.`);
};

/**
 * Gives each selected column the name of its property, so that rows need no copying. Returns the
 * converters for the columns that need one.
 *
 * `*` is replaced with a list of columns. That leaves out the tenant column, and keeps the prepared
 * statement valid when a migration adds a column.
 */
export function nameColumns(builder: QueryBuilder<object>, platform: Platform): RowConverter[] {
  const list = new SelectList(builder);
  if (list.selectsJoinedEntities) refuse('use join() and select() in place of joinAndSelect()');
  const converters: RowConverter[] = [];

  const columns = (alias: string, property: EntityProperty, name: string): unknown[] => {
    if (property.kind === ReferenceKind.EMBEDDED && !property.object) {
      const parts = Object.values(property.embeddedProps).filter(isStored);
      const selected = parts.flatMap((part) => columns(alias, part, `${name}~${keyOf(part)}`));
      converters.push(gatherEmbeddable(name, parts.map(keyOf)));
      return selected;
    }
    if (property.fieldNames.length > 1) refuse(`select the columns of ${property.name} one by one`);
    const convert = resultConversion(property, platform);
    if (convert) {
      converters.push((row) => {
        if (row[name] !== null) row[name] = convert(row[name]);
      });
    }
    return [list.column(alias, property, name)];
  };

  list.replaceFields((field) => {
    if (typeof field !== 'string') return [field];
    const [path = '', name] = field.split(/\s+as\s+/i);
    const selected = list.resolve(path);
    if (!selected) return [field];
    const { alias, all } = selected;
    const stored = selected.properties.filter(isStored);
    if (all) return stored.flatMap((property) => columns(alias, property, property.name));
    const [property] = stored;
    return property ? columns(alias, property, name ?? property.name) : [field];
  });
  return converters;
}

/** The name of an embeddable's property inside that embeddable, without the owner's prefix. */
const keyOf = (part: EntityProperty): string => part.embedded?.[1] ?? part.name;

/** Moves the columns of an inline embeddable into one object, or gives null if all are null. */
function gatherEmbeddable(name: string, keys: string[]): RowConverter {
  return (row) => {
    const entries = keys.map((key) => [key, row[`${name}~${key}`]] as const);
    for (const key of keys) delete row[`${name}~${key}`];
    row[name] = entries.some(([, value]) => value !== null) ? Object.fromEntries(entries) : null;
  };
}
