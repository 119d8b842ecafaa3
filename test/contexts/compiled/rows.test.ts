import { defineEntity, p, Type } from '@mikro-orm/core';
import { compileQuery, defineModule, defineTenantEntity } from 'leasehold';
import t from 'tap';
import { idOf, startSpecimens } from './specimens.ts';

process.env.TZ = 'America/New_York';

/** Shows what it was called with. */
class EchoType extends Type {
  convertToJSValue = (stored, _, context) => `${stored} ${context?.mode}`;
  getColumnType = () => 'text';
}

const Inner = defineEntity({
  name: 'Inner',
  embeddable: true,
  properties: { seenAt: p.datetime().nullable(), done: p.boolean().nullable() },
});

const Outer = defineEntity({
  name: 'Outer',
  embeddable: true,
  properties: {
    seenAt: p.datetime().nullable(),
    details: p.json().nullable(),
    inner: () => p.embedded(Inner).nullable(),
  },
});

/** By property: its definition, its column's type, and values that SQL may have put there. */
const COLUMNS = {
  zoned: [p.datetime(), 'timestamptz', ['infinity', '0044-03-15 12:00Z BC', '12024-01-01 00:00Z']],
  wall: [p.datetime(), 'timestamp', ['-infinity', '0099-01-01', '2024-03-10 02:30:00.123456']],
  dated: [p.datetime(), 'date', ['2024-03-01']],
  moments: [p.datetime().array(), 'timestamptz[]', ['{"2024-03-01 00:00Z"}', '{}']],
  days: [p.date().array(), 'date[]', ['{2024-03-01,NULL}']],
  bigs: [p.bigint().array(), 'bigint[]', ['{9007199254740993}']],
  flags: [p.boolean().array(), 'boolean[]', ['{t,f}']],
  flag: [p.boolean(), 'smallint', ['0', '2']],
  price: [p.decimal('number'), 'numeric', ['1.50', 'NaN']],
  ratio: [p.double(), 'float8', ['Infinity', '-0']],
  details: [p.json(), 'jsonb', ['null', '"5"', '0', 'false']],
  echo: [p.type(EchoType), 'text', ['a']],
  nest: [
    p.embedded(Outer).object(),
    'jsonb',
    [
      '{"seen_at": "2024-03-01T00:00:00", "inner": {"seen_at": "2024-03-01", "done": 1}}',
      '{"seen_at": 1709251200000, "details": {"a": "1"}, "inner": null}',
      '{"details": "5"}',
    ],
  ],
  nests: [p.embedded(Inner).array(), 'jsonb', ['[{"done": true}, null]', '[]']],
};

const entries = Object.entries(COLUMNS);
const Oddity = defineTenantEntity({
  name: 'Oddity',
  tableName: 'oddities',
  properties: Object.fromEntries(entries.map(([name, [property]]) => [name, property.nullable()])),
});
const columns = entries.map(([name, [, type]]) => `${name} ${type}`);
const up = `create table oddities (tenant_id uuid, id uuid, ${columns}, primary key (tenant_id, id))`;
const oddities = defineModule({
  name: 'oddities',
  entities: [Oddity],
  migrations: [{ name: '001', up }],
});

const asTenant = await startSpecimens(t, 'Asia/Tokyo', [oddities]);

/** Tells dates from text, compares invalid dates, and ignores the classes of embeddables. */
function describe(value) {
  if (value instanceof Date) return `Date ${value.getTime()}`;
  if (Array.isArray(value)) return value.map(describe);
  if (typeof value !== 'object' || value === null) return value;
  const defined = Object.entries(value).filter(([, each]) => each !== undefined);
  return Object.fromEntries(defined.map(([key, each]) => [key, describe(each)]));
}

await t.test('values that the ORM did not write are read as it reads them', (t) =>
  asTenant(async (em) => {
    let next = 0;
    for (const [name, [, , values]] of entries) {
      const read = compileQuery((em, { id }) => em.qb(Oddity).select(name).where({ id }));
      for (const value of values) {
        const id = idOf(next++);
        await em.execute(`insert into oddities (id, ${name}) values (?, ?)`, [id, value]);
        const entity = await em.fork().findOneOrFail(Oddity, id);
        const [row] = await read(em, { id });
        t.strictSame(describe(row[name]), describe(entity[name]), `${name}: ${value}`);
      }
    }
  }),
);
