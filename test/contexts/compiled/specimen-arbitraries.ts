import * as fc from 'fast-check';
import { Code, idOf } from './specimens.ts';

// Random specimens, and random conditions on them. The values come from small sets, so that
// conditions often match.

/** How often each compiled query is called. */
export const CALLS = 3;

/** A place in a query, with a value for each call. `inline` makes it a constant instead. */
export class Operand {
  constructor(values, inline) {
    this.values = values;
    this.inline = inline;
  }
}

const among = fc.constantFrom;
const orNull = (value) => fc.oneof({ weight: 5, arbitrary: value }, fc.constant(null));
const listOf = (item, minLength = 0) => fc.array(item, { minLength, maxLength: 3 });
const record = (model, options?) => fc.record(model, { noNullPrototype: true, ...options });
const some = (model) => record(model, { requiredKeys: [] });

const text = among(
  ...['', 'a', 'A', 'ab', 'a b', "it's", 'a\\b', '\\', '?', '??', '\\?', '$1', '%', '"q"'],
  ...['{a,b}', 'NULL', 'é😀', '5', 'true'],
);
const word = among('a', 'b', 'a,b', '"c"', "d'", 'e\\', '?', '', 'f g');
const integer = among(-1, 0, 1, 2, 10);
const number = fc.oneof(integer, among(0.1, 1.5, 40_000, 2 ** 31, 2 ** 53, 1e21, 1e-7));
const float = among(0, 0.1, 0.25, 1.5, -1, 16_777_217, 1e-7);
const bigint = among(-1n, 0n, 2n, 10n, 2n ** 62n, 2n ** 62n + 1n);
const boolean = fc.boolean();
// Near midnight, and in the hours that New York skips and repeats.
const date = among(
  ...['2024-03-01T00:00Z', '2024-03-01T02:30:00.123Z', '2024-02-29T23:30Z', '2024-03-10T07:00Z'],
  ...['2024-11-03T05:30Z', '2024-11-03T06:30Z', '1880-01-01T00:00Z'],
).map((iso) => new Date(iso));
const day = among('2024-02-29', '2024-03-01', '2024-11-03');
const code = among('x', 'y', "z'?").map((each) => new Code(each));
const id = among(1, 2, 3).map(idOf);
const key = among('s', 'n', 'b', 'deep', '?');

const document = some({
  s: orNull(text),
  n: orNull(fc.oneof(integer, float)),
  b: boolean,
  tags: listOf(word),
  deep: some({ n: integer }),
});
// Under `$eq`, the ORM turns the lists inside a document into `{ $in: … }`.
const flatDocument = some({ n: integer, b: boolean, deep: some({ n: integer }) });
const part = some({ s: text, n: fc.oneof(integer, float), b: boolean });

const STOP = { cityName: text, seenAt: date, steps: bigint, rank: integer, open: boolean };
const stop = record({
  ...mapValues({ ...STOP, doorCode: code, signs: listOf(word) }, orNull),
  spot: record({ floorNumber: integer }),
});

/** What each property may hold. */
const STORED = {
  small: integer,
  n: integer,
  big: bigint,
  price: among('0.10', '1.50', '2.00', '12345678901234567890.12'),
  single: float,
  ratio: float,
  text,
  short: text,
  padded: among('a', 'a ', 'abc', ''),
  token: id,
  done: boolean,
  flag: among(0, 1),
  size: among('s', 'm', 'l'),
  mood: among('sad', 'fine', 'glad'),
  day,
  midnight: date,
  clock: among('00:00:00', '12:30:00', '23:59:59'),
  takenAt: date,
  wallClock: date,
  span: among('1 day', '24 hours', '1 mon', '-00:00:01.5'),
  bytes: among([], [0], [0, 255], [92, 39]).map((bytes) => Buffer.from(bytes)),
  shelfCode: code,
  cost: among(0, 1, 1.5, 0.25),
  // The ORM stores a backslash before each question mark of a type with SQL.
  mirrorText: text.filter((each) => !each.includes('?')),
  blank: among('', 'a', 'nothing'),
};

const EVERY_COLUMN = {
  ...STORED,
  words: listOf(word),
  counts: listOf(integer),
  details: document,
  parts: listOf(part),
  last: stop,
  others: listOf(stop),
  keeper: id,
  mainLabel: code,
};

/** The data of one specimen, without its id and position. */
export const specimen = record({ ...mapValues(EVERY_COLUMN, orNull), first: stop });

function mapValues(object, change) {
  return Object.fromEntries(Object.entries(object).map(([name, value]) => [name, change(value)]));
}

const parameter = (value, inline = fc.constant(false)) =>
  fc
    .tuple(fc.array(value, { minLength: CALLS, maxLength: CALLS }), inline)
    .map(([values, isInline]) => new Operand(values, isInline));
const operand = (value) => parameter(value, among(false, false, false, false, false, true));

/** Some properties to store, as parameters. */
export const changes = fc.oneof(
  severalOf({
    ...mapValues({ ...EVERY_COLUMN, n: float, price: number }, (value) => parameter(orNull(value))),
    first: severalOf(mapValues({ ...STOP, doorCode: code }, (value) => parameter(orNull(value)))),
  }),
  severalOf({
    details: record({ s: parameter(text), tags: listOf(parameter(word)) }),
    last: severalOf(mapValues({ ...STOP, doorCode: code }, parameterOnly)),
    words: listOf(parameter(word)),
  }),
);

function parameterOnly(value) {
  return parameter(value);
}

/** An object with one or more of the model's entries, in any order. */
function severalOf(model, maxLength = 3) {
  const names = Object.keys(model);
  const chosen = fc.shuffledSubarray(names, {
    minLength: 1,
    maxLength: Math.min(maxLength, names.length),
  });
  return chosen.chain((each) =>
    record(Object.fromEntries(each.map((name) => [name, model[name]]))),
  );
}

/** The conditions that any value allows, and `more` operators. */
function comparisons(value, more = {}) {
  const one = operand(orNull(value));
  const list = fc.oneof(
    { weight: 3, arbitrary: operand(listOf(orNull(value))) },
    listOf(operand(orNull(value)), 1),
  );
  const operators = { $eq: one, $ne: one, $gt: one, $gte: one, $lt: one, $lte: one };
  const all = { ...operators, $in: list, $nin: list, $exists: operand(orNull(boolean)), ...more };
  const oneOrList = parameter(fc.oneof(value, listOf(value)));
  return fc.oneof(one, list, oneOrList, severalOf(all, 1), severalOf(all, 1), severalOf(all));
}

const like = operand(orNull(fc.oneof(text, among('a%', '_', '%\\\\%', '%?%'))));
const PATTERNS = { $like: like, $ilike: like, $re: operand(among('^a', '\\?', "'", '\\\\', '')) };
const onText = fc.oneof(
  comparisons(text),
  severalOf({ ...PATTERNS, $fulltext: operand(orNull(text)) }, 2),
);

function onArray(item) {
  const list = operand(orNull(listOf(item)));
  const empty = operand(fc.constant([]));
  const sets = { $contains: list, $contained: list, $overlap: list };
  return severalOf({ ...sets, $eq: list, $ne: list, $gt: list, $in: empty, $nin: empty }, 2);
}

const onJsonField = {
  s: comparisons(text, { $like: like }),
  n: comparisons(fc.oneof(number, integer.map(String))),
  b: comparisons(fc.oneof(boolean, boolean.map(String))),
};
const onJson = fc.oneof(
  severalOf(onJsonField, 2),
  record({ deep: record({ n: comparisons(fc.oneof(integer, bigint)) }) }),
  record({ tags: severalOf({ $contains: operand(listOf(word)), $eq: operand(listOf(word)) }) }),
  severalOf(
    {
      $contains: fc.oneof(operand(orNull(flatDocument)), record({ n: parameter(integer) })),
      $contained: operand(document),
      $eq: operand(orNull(flatDocument)),
      $ne: operand(orNull(flatDocument)),
      $in: operand(listOf(orNull(flatDocument))),
      $hasKey: operand(orNull(key)),
      $hasKeys: operand(listOf(key)),
      $hasSomeKeys: operand(listOf(key)),
    },
    2,
  ),
);

/** Conditions from `leaf`, nested in `$and`, `$or` and `$not`. */
function nested(leaf, depth) {
  if (depth === 0) return leaf;
  const inner = nested(leaf, depth - 1);
  const group = severalOf({ $and: listOf(inner), $or: listOf(inner, 1), $not: inner }, 1);
  return fc.oneof({ weight: 2, arbitrary: leaf }, group);
}

const onStopFields = mapValues({ ...STOP, rank: number, doorCode: code }, (each) =>
  comparisons(each),
);
const onStop = severalOf(
  { ...onStopFields, signs: onArray(word), spot: record({ floorNumber: comparisons(number) }) },
  2,
);
const name = comparisons(among('a', 'b', 'c'));
const onLabel = severalOf({ id: comparisons(code), name }, 1);
const count = among(0, 1, 2);

const onScalars = {
  ...mapValues(STORED, (value) => comparisons(value)),
  ...mapValues({ small: number, n: number, halved: number }, (value) => comparisons(value)),
  big: comparisons(fc.oneof(bigint, integer)),
  price: comparisons(fc.oneof(STORED.price, number)),
  single: comparisons(fc.oneof(float, float.map(String))),
  day: comparisons(fc.oneof(day, date)),
  text: onText,
  short: onText,
  mirrorText: onText,
};

const onStructures = {
  words: onArray(word),
  counts: onArray(integer),
  details: onJson,
  parts: fc.oneof(
    record({ $elemMatch: nested(severalOf(onJsonField, 2), 1) }),
    record({ $contains: operand(listOf(part)) }),
  ),
  first: onStop,
  last: onStop,
  others: nested(severalOf(onStopFields, 2), 1),
  keeper: fc.oneof(
    comparisons(id),
    severalOf({ id: comparisons(id), name, badgeCode: comparisons(code) }, 2),
    // Not beside `id`, where `em.find` loses a condition on a JSON path.
    severalOf({ name, details: onJson }, 2),
  ),
  mainLabel: fc.oneof(comparisons(code), onLabel),
  labels: fc.oneof(
    comparisons(code),
    onLabel,
    severalOf({ $some: onLabel, $none: onLabel, $every: onLabel }, 2),
    record({ $size: fc.oneof(operand(count), severalOf({ $gt: operand(count) })) }),
    record({ $all: listOf(operand(code)) }),
  ),
};

export const condition = nested(
  fc.oneof(severalOf(onScalars, 1), severalOf(onStructures, 1), severalOf(onScalars, 2)),
  2,
);
