// The modules of the stored fixtures, beside the commerce modules.
import { defineModule, nextNumber, type TenantScope } from 'leasehold';

const MAIN_TABLES = [
  'products',
  'customers',
  'orders',
  'order_lines',
  'payments',
  'idempotency_keys',
  'shipments',
  'notes',
  'badges',
];

async function rowsOf(em: TenantScope['em'], table: string): Promise<unknown[]> {
  const rows = await em.transactional(async (em) => {
    await em.execute(`set local timezone = 'UTC'`);
    return em.execute(`select to_jsonb(t) - 'tenant_id' as fields from ${table} t order by id`);
  });
  return rows.map((row) => row.fields);
}

/** Has a private database. */
const vault = defineModule({
  name: 'vault',
  privateDatabase: true,
  migrations: [
    {
      name: '001-papers',
      up: `create table papers (
        tenant_id uuid, id uuid default gen_random_uuid(), text text not null,
        primary key (tenant_id, id))`,
    },
  ],
  routes(app) {
    app.post<{ Body: { text: string } }>('/papers', ({ emFor, body }) =>
      emFor(vault).execute('insert into papers (text) values (?) returning id', [body.text]),
    );
  },
});

/** Is optional, and has a seed that adds a row each time that it runs. */
const badges = defineModule({
  name: 'badges',
  optional: true,
  migrations: [
    {
      name: '001-badges',
      up: `create table badges (
        tenant_id uuid, id uuid default gen_random_uuid(), primary key (tenant_id, id))`,
    },
  ],
  async seed({ em }) {
    await em.execute('insert into badges default values');
  },
});

/** Has a counter and columns of many types, and shows the tables of all modules. */
const notes = defineModule({
  name: 'notes',
  migrations: [
    {
      name: '001-notes',
      up: String.raw`create table notes (
        tenant_id uuid, id uuid default gen_random_uuid(), number integer not null,
        text text not null, details jsonb, written_at timestamptz default clock_timestamp(),
        day date default '2024-03-01', span interval default '1 mon 2 days 00:00:03.5',
        bytes bytea default '\x00ff0a', ratio float8 default 0.1, price numeric default 12.345,
        tags text[] default '{a,"b c",NULL}', primary key (tenant_id, id))`,
    },
  ],
  routes(app) {
    app.post<{ Body: { text: string; details?: object } }>('/notes', ({ em, body }) =>
      em.transactional(async (em) => {
        const number = await nextNumber(em, 'notes');
        const values = [number, body.text, JSON.stringify(body.details ?? null)];
        await em.execute('insert into notes (number, text, details) values (?, ?, ?)', values);
        return { number };
      }),
    );
    app.get('/tables', async ({ em, emFor }) => {
      const tables: Record<string, unknown[]> = { papers: await rowsOf(emFor(vault), 'papers') };
      for (const table of MAIN_TABLES) tables[table] = await rowsOf(em, table);
      return tables;
    });
  },
});

export default [notes, badges, vault];
