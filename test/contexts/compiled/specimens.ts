import { defineEntity, p, Type } from '@mikro-orm/core';
import { defineModule, defineTenantEntity } from 'leasehold';
import { startApp } from '../../support/app.ts';
import { testDatabase } from '../../support/postgres.ts';

// An entity with a column of every kind, on which compiled queries are compared with the ORM.

export class Code {
  constructor(text) {
    this.text = text;
  }
}

class CodeType extends Type {
  convertToDatabaseValue = (code) => (code instanceof Code ? `code:${code.text}` : code);
  convertToJSValue = (stored) => new Code(stored.slice(5));
  getColumnType = () => 'text';
}

/** Converts in SQL, and to a column of another type. */
class CentsType extends Type {
  convertToDatabaseValueSQL = (key) => `(${key} * 100)`;
  convertToJSValueSQL = (key) => `(${key} / 100.0)::float8`;
  getColumnType = () => 'int';
}

/** Converts in JavaScript and in SQL. Its SQL has a question mark, and the value twice. */
class MirrorType extends Type {
  convertToDatabaseValue = (text) => text?.toLowerCase() ?? null;
  convertToDatabaseValueSQL = (key) => `reverse(coalesce(nullif(${key}, '?'), ${key}))`;
  convertToJSValueSQL = (key) => `reverse(${key})`;
  getColumnType = () => 'text';
}

/** Stores an empty text as null, and null as a word. */
class BlankType extends Type {
  convertToDatabaseValue = (text) => (text === '' ? null : (text ?? 'nothing'));
  getColumnType = () => 'text';
}

const Spot = defineEntity({
  name: 'Spot',
  embeddable: true,
  properties: { floorNumber: p.integer().nullable() },
});

const Stop = defineEntity({
  name: 'Stop',
  embeddable: true,
  properties: {
    cityName: p.text().nullable(),
    seenAt: p.datetime().nullable(),
    steps: p.bigint().nullable(),
    rank: p.integer().nullable(),
    open: p.boolean().nullable(),
    doorCode: p.type(CodeType).nullable(),
    signs: p.array().nullable(),
    spot: () => p.embedded(Spot).nullable(),
  },
});

export const Keeper = defineTenantEntity({
  name: 'Keeper',
  tableName: 'keepers',
  properties: {
    name: p.text(),
    badgeCode: p.type(CodeType).nullable(),
    details: p.json().nullable(),
    specimens: () => p.oneToMany(Specimen).mappedBy('keeper'),
  },
});

export const Label = defineTenantEntity({
  name: 'Label',
  tableName: 'labels',
  properties: { id: p.type(CodeType).primary(), name: p.text() },
});

export const Specimen = defineTenantEntity({
  name: 'Specimen',
  tableName: 'specimens',
  properties: {
    position: p.integer(),
    small: p.smallint().nullable(),
    n: p.integer().nullable(),
    big: p.bigint().nullable(),
    price: p.decimal().precision(30).scale(2).nullable(),
    single: p.float().nullable(),
    ratio: p.double().nullable(),
    text: p.text().nullable(),
    short: p.string().nullable(),
    padded: p.character().length(3).nullable(),
    token: p.uuid().nullable(),
    done: p.boolean().nullable(),
    flag: p.boolean().columnType('smallint').nullable(),
    size: p.enum(['s', 'm', 'l']).nullable(),
    mood: p.enum(['sad', 'fine', 'glad']).nativeEnumName('mood').nullable(),
    day: p.date().nullable(),
    midnight: p.datetime().columnType('date').nullable(),
    clock: p.time().nullable(),
    takenAt: p.datetime().nullable(),
    wallClock: p.datetime().columnType('timestamp').nullable(),
    span: p.interval().nullable(),
    bytes: p.blob().nullable(),
    words: p.array().nullable(),
    counts: p.integer().array().nullable(),
    details: p.json().nullable(),
    parts: p.json().nullable(),
    shelfCode: p.type(CodeType).nullable(),
    cost: p.type(CentsType).nullable(),
    mirrorText: p.type(MirrorType).nullable(),
    blank: p.type(BlankType).nullable(),
    halved: p.double().formula('position / 2.0').nullable(),
    first: () => p.embedded(Stop).nullable(),
    last: () => p.embedded(Stop).object().nullable(),
    others: () => p.embedded(Stop).array().nullable(),
    keeper: () => p.manyToOne(Keeper).nullable().inversedBy('specimens'),
    mainLabel: () => p.manyToOne(Label).nullable(),
    labels: () => p.manyToMany(Label).pivotTable('specimen_labels'),
  },
});

const specimens = defineModule({
  name: 'specimens',
  entities: [Keeper, Label, Specimen],
  migrations: [
    {
      name: '001',
      up: `
        create type mood as enum ('sad', 'fine', 'glad');
        create table keepers (tenant_id uuid, id uuid, name text, badge_code text, details jsonb,
          primary key (tenant_id, id));
        create table labels (tenant_id uuid, id text, name text, primary key (tenant_id, id));
        create table specimens (tenant_id uuid, id uuid, position int, small smallint, n int,
          big bigint, price numeric(30, 2), single real, ratio float8, text text,
          short varchar(255), padded char(3), token uuid, done boolean, flag smallint, size text,
          mood mood, day date, midnight date, clock time, taken_at timestamptz,
          wall_clock timestamp, span interval, bytes bytea, words text[], counts int[],
          details jsonb, parts jsonb, shelf_code text, cost int, mirror_text text, blank text,
          first_city_name text, first_seen_at timestamptz, first_steps bigint, first_rank int,
          first_open boolean, first_door_code text, first_signs text[],
          first_spot_floor_number int, last jsonb, others jsonb, keeper_id uuid,
          main_label_id text, primary key (tenant_id, id));
        create table specimen_labels (tenant_id uuid, specimen_id uuid, label_id text,
          primary key (tenant_id, specimen_id, label_id))`,
    },
  ],
});

export const idOf = (number) => `00000000-0000-7000-8000-${String(number).padStart(12, '0')}`;

/** Starts an app whose database is in `timeZone`, and gives a way to work as its one tenant. */
export async function startSpecimens(t, timeZone, moreModules = []) {
  const db = await testDatabase(t);
  await db.sql(`alter database ${db.database} set timezone = '${timeZone}'`);
  const { register, withTenant } = await startApp(t, { db, modules: [specimens, ...moreModules] });
  await register('a');
  return (work) => withTenant('a', ({ em }) => work(em));
}

/** Embeddables become plain objects, and their missing properties are left out. */
function plain(value) {
  if (Array.isArray(value)) return value.map(plain);
  if (!/^(Stop|Spot|Object)$/.test(value?.constructor.name)) return value;
  const entries = Object.entries(value).filter(([, each]) => each !== undefined);
  return Object.fromEntries(entries.map(([key, each]) => [key, plain(each)]));
}

/** The row that a compiled query must give for a specimen. */
export function rowOf(entity) {
  const row = {
    ...entity,
    keeper: entity.keeper?.id ?? null,
    mainLabel: entity.mainLabel?.id ?? null,
  };
  delete row.labels;
  return plain(row);
}
