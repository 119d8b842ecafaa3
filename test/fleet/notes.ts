import { query, withParts } from '../support/postgres.ts';

export const create = {
  name: '001-notes',
  up: `create table notes (
    tenant_id uuid, id uuid default gen_random_uuid(), body text not null, primary key (tenant_id, id))`,
};

/** Fails for a tenant with a note that is no number. Run twice, it would fail or double again. */
export const doubled = {
  name: '002-doubled',
  up: 'alter table notes add doubled integer; update notes set doubled = body::integer * 2',
};

/** A module of raw SQL, with whichever later migrations a test needs. */
export const notes = (...later) => ({
  name: 'notes',
  migrations: [create, ...later],
  routes(app) {
    app.get('/notes', ({ em }) => em.execute('select * from notes order by body'));
    app.post('/notes', ({ em, body }) =>
      em.execute('insert into notes (body) values (?) returning id', [body.body]),
    );
  },
});

export const bodies = async (client) =>
  (await client('GET', '/v1/notes')).body.map((note) => note.body);

/** Runs SQL on a tenant's placement as the superuser. */
export async function sqlIn({ runtime, db }, id, text) {
  const { database, schema } = (await runtime.registry.byName(id)).placements.main;
  const url = withParts(db.superuserUrl, { pathname: database ?? db.database });
  return query(url, `set search_path = "${schema}"; ${text}`);
}

/** Asks for a migration, and gives the operation once it has ended. */
export async function migrate({ admin, runtime }, options = {}) {
  const { status, body } = await admin('POST', '/admin/migrations', options);
  if (status !== 202) throw new Error(`Migrating gave ${status}: ${body.detail}`);
  await runtime.operations.wait(body.id);
  return (await admin('GET', `/admin/operations/${body.id}`)).body;
}

/** Holds whoever passes until it is opened. */
export function gate() {
  const { promise, resolve } = Promise.withResolvers();
  const self = { arrived: 0, open: resolve, pass: () => (self.arrived++, promise) };
  return self;
}

export default notes();
