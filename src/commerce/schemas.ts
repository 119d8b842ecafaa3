import Type from 'typebox';

/** An object whose unknown fields are dropped, so that they never reach an entity. */
export const Fields = <T extends Type.TProperties>(properties: T): Type.TObject<T> =>
  Type.Object(properties, { additionalProperties: false });

/** A string or null. A union would be slower, because the serializer tries each of its branches. */
export const NullableText = (options: Type.TStringOptions = {}): Type.TUnsafe<string | null> =>
  Type.Unsafe({ ...options, type: ['string', 'null'] });

// The `uuid` format alone accepts a `urn:uuid:` prefix, which PostgreSQL rejects.
export const Id = Type.String({ format: 'uuid', maxLength: 36 });
export const ById = Type.Object({ id: Id });
export const Cents = Type.Integer({ minimum: 0, maximum: Number.MAX_SAFE_INTEGER });
export const Timestamp = Type.Unsafe<Date>({ type: 'string', format: 'date-time' });
export const NoContent = Type.Null({ description: 'Done' });

/** The largest value of PostgreSQL's `integer`, the type of stock and quantity columns. */
export const MAX_UNITS = 2 ** 31 - 1;
