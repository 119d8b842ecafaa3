import { query, withParts } from './postgres.ts';

export const create = {
  name: '001-notes',
  up: `create table notes (
    tenant_id uuid, id uuid default gen_random_uuid(), body text not null, primary key (tenant_id, id))`,
};

/** Fails for a tenant that has a non-numeric note. It also fails if it is run twice. */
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
  const { database, schema } = (await runtime.registry.tenants.byName(id)).placements.main;
  const url = withParts(db.superuserUrl, { pathname: database ?? db.database });
  return query(url, `set search_path = "${schema}"; ${text}`);
}

/** Runs SQL on a tenant's placement as the owner, as an operator would by hand. */
export const byHand = (app, id, text) =>
  sqlIn(app, id, `set role ${app.db.owner}; set leasehold.maintenance = on; ${text}`);

export async function addNote(client, body) {
  const { status, body: problem } = await client('POST', '/v1/notes', { body });
  if (status !== 200) throw new Error(`Adding a note gave ${status}: ${problem.detail}`);
}

/** Requests an operation over the admin API, and returns it once it has ended. */
async function operate({ admin, runtime }, ...request) {
  const { status, body } = await admin('POST', ...request);
  if (status !== 202) throw new Error(`${request[0]} gave ${status}: ${body.detail}`);
  await runtime.operations.wait(body.id);
  return (await admin('GET', `/admin/operations/${body.id}`)).body;
}

export const migrate = (app, options = {}) => operate(app, '/admin/migrations', options);

export const move = (app, id, to) => operate(app, `/admin/tenants/${id}/move`, to);

export const importArchive = (app, archive, query) =>
  operate(app, `/admin/imports?${new URLSearchParams(query)}`, archive, {
    'content-type': 'application/octet-stream',
  });

/** Returns the reply, whose `rawPayload` is the archive. */
export async function exportArchive({ app, issuer }, id, query = {}) {
  const headers = { authorization: `Bearer ${await issuer.adminToken()}` };
  return app.inject({ url: `/admin/tenants/${id}/export`, query, headers });
}

/** `pass()` waits until `open()` is called. `arrived` counts the calls of `pass()`. */
export function gate() {
  const { promise, resolve } = Promise.withResolvers();
  const self = {
    arrived: 0,
    open: resolve,
    pass() {
      self.arrived++;
      return promise;
    },
  };
  return self;
}

export default notes();
