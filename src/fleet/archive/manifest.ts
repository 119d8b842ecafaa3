import Type, { type Static } from 'typebox';
import { Check } from 'typebox/value';
import { modeSchema, tenantIdSchema } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';

const text = Type.String({ maxLength: 1024, pattern: '^[^\\u0000]*$' });
const texts = Type.Array(text);

const tableSchema = Type.Object({
  name: text,
  columns: Type.Array(Type.Object({ name: text, type: text })),
  rows: Type.Integer({ minimum: 0 }),
  checksum: Type.String({ pattern: '^-?[0-9]{1,40}$' }),
});

const sequenceSchema = Type.Object({
  name: text,
  ownedBy: Type.Union([text, Type.Null()]),
  lastValue: Type.String({ pattern: '^-?[0-9]{1,19}$' }),
  isCalled: Type.Boolean(),
});

const manifestSchema = Type.Object({
  exportedAt: text,
  tenant: Type.Object({
    id: tenantIdSchema,
    name: text,
    mode: modeSchema,
    aliases: texts,
    limits: Type.Object({}),
    modules: texts,
    // Archives of release 0.1.0 have none.
    metadata: Type.Optional(Type.Object({})),
    seeded: texts,
  }),
  stores: Type.Array(
    Type.Object({
      name: text,
      migrations: Type.Record(Type.String(), texts),
      tables: Type.Array(tableSchema),
      sequences: Type.Optional(Type.Array(sequenceSchema)),
    }),
    { minItems: 1 },
  ),
});

/**
 * Describes the contents of an archive. Its names of tables, columns and sequences are untrusted:
 * they are compared with the database's own names, and never put into SQL.
 */
export type Manifest = Static<typeof manifestSchema>;
export type ArchivedStore = Manifest['stores'][number];
export type ArchivedTable = Static<typeof tableSchema>;

export const badArchive = (problem: string): LeaseholdError =>
  new LeaseholdError('VALIDATION_FAILED', `The archive is refused: ${problem}.`);

/** The tables of all stores, in the order in which the archive holds their rows. */
export const tablesIn = ({ stores }: Manifest): ArchivedTable[] =>
  stores.flatMap(({ tables }) => tables);

export const totalRows = (manifest: Manifest): number =>
  tablesIn(manifest).reduce((sum, { rows }) => sum + rows, 0);

export function parseManifest(json: Buffer): Manifest {
  let value: unknown;
  try {
    value = JSON.parse(json.toString());
  } catch {
    throw badArchive('its manifest is not JSON');
  }
  if (!Check(manifestSchema, value))
    throw badArchive('its manifest lacks a field, or has a bad one');
  for (const list of [value.stores, ...value.stores.map(({ tables }) => tables)]) {
    if (new Set(list.map(({ name }) => name)).size < list.length)
      throw badArchive('its manifest names a table or a store twice');
  }
  return value;
}
