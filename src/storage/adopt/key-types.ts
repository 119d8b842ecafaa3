import type { Column } from './read-relations.ts';

const INTEGERS = ['smallint', 'integer', 'bigint', 'numeric'];
const TEXTS = ['text', 'character varying'];

/**
 * Whether two different keys are still different as values of the tenant column. If not, two
 * tenants would share rows, as the text keys `42` and `042` would in an integer column.
 */
export function keepsKeysApart(key: Column, column: Column): boolean {
  if (column.looseCollation && !key.looseCollation) return false;
  if (column.type === key.type || TEXTS.includes(column.type)) return true;
  return INTEGERS.includes(column.type) && INTEGERS.includes(key.type);
}
