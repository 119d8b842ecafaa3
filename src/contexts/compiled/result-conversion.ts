import { ReferenceKind, UuidType, type EntityProperty, type Platform } from '@mikro-orm/core';
import type { Row } from '../../postgres/statement.ts';
import { isStored } from './is-stored.ts';

type Convert = (value: unknown) => unknown;

/** The context that MikroORM passes to a custom type when it hydrates an entity. */
const HYDRATION = { mode: 'serialization' } as const;

/** A `-` after this many characters of a timestamp starts its UTC offset. */
const DATE_LENGTH = 'YYYY-MM-DD'.length;

/**
 * Returns the function that turns a column's value, unless it is null, into what MikroORM would put
 * in the entity. Returns undefined if the value from the driver needs no conversion.
 */
export function resultConversion(
  property: EntityProperty,
  platform: Platform,
): Convert | undefined {
  if (property.kind === ReferenceKind.EMBEDDED) return embeddableConversion(property, platform);
  const type = property.customType;
  const isDate = property.runtimeType === 'Date' && !platform.isNumericProperty(property);
  const isBoolean = property.runtimeType === 'boolean';
  const parse: Convert = (value) => {
    if (isBoolean) return Boolean(value);
    return isDate ? parseDate(value, platform) : value;
  };
  if (type && type.constructor !== UuidType) {
    return (value): unknown => type.convertToJSValue(parse(value), platform, HYDRATION);
  }
  if (isDate) return (value) => toDate(parse(value));
  // A boolean may be stored as a number, in a column or in JSON.
  return isBoolean ? Boolean : undefined;
}

function embeddableConversion({ targetMeta }: EntityProperty, platform: Platform): Convert {
  const parts = (targetMeta?.props ?? [])
    .filter((part) => !part.embedded && isStored(part))
    .map((part) => ({ part, convert: resultConversion(part, platform) }));
  const read: Convert = (stored) => {
    if (stored === null) return null;
    if (Array.isArray(stored)) return stored.map(read);
    const object: Row = {};
    for (const { part, convert } of parts) {
      const value = (stored as Row)[part.fieldNames[0] ?? part.name];
      if (value !== undefined)
        object[part.name] = convert && value !== null ? convert(value) : value;
    }
    return object;
  };
  return read;
}

/** Reads a timestamp without a zone in MikroORM's configured time zone, as MikroORM does. */
function parseDate(stored: unknown, platform: Platform): unknown {
  if (typeof stored === 'number') return new Date(stored);
  const text = String(stored);
  const zone = platform.getTimezone() ?? 'local';
  const zoned = zone === 'local' || /[+Z]/.test(text) || text.lastIndexOf('-') > DATE_LENGTH;
  return platform.parseDate(zoned ? text : text + zone);
}

/** MikroORM's parser returns text that it cannot read unchanged, such as a date without a time. */
const toDate = (parsed: unknown): Date =>
  parsed instanceof Date ? parsed : new Date(parsed as string);
