import { defineEntity, p } from '@mikro-orm/core';
import { startApp } from '../../support/app.ts';
import { sqlIn } from '../../support/notes.ts';

export const Contact = defineEntity({
  name: 'Contact',
  tableName: 'contacts',
  properties: {
    id: p.integer().primary().autoincrement(false),
    email: p.text(),
    secret: p.text(),
    rank: p.integer().default(7),
  },
});

export const CREATE = `
  create table contacts (tenant_id uuid, id int, email text not null, secret text not null,
    rank int default 7, primary key (tenant_id, id));
  create index contacts_email on contacts (tenant_id, lower(email))`;

export const ALLOW = `call leasehold_catalog.allow_search('contacts')`;

/** A module with an index that needs a search view, and whichever later migrations a test needs. */
export const contacts = (...later) => ({
  name: 'contacts',
  entities: [Contact],
  migrations: [CREATE, ...later].map((step, index) => ({
    name: `00${index + 1}`,
    ...(typeof step === 'object' ? step : { up: step }),
  })),
});

export const SEARCH = `select id from contacts where lower(email) = 'ann@example.com'`;

/** Starts Leasehold with that module. `run(id, text)` gives the rows of a statement on a lease. */
export async function startContacts(t, later = [ALLOW], config = {}) {
  const app = await startApp(t, { modules: [contacts(...later)], ...config });
  const run = (id, text, values?) => app.withTenant(id, ({ em }) => em.execute(text, values));
  return {
    ...app,
    run,
    /** Registers a tenant whose one contact is Ann. */
    async add(id, mode = 'shared', secret = '1') {
      await app.register(id, { mode });
      await run(id, `insert into contacts (id, email, secret) values (1, 'Ann@example.com', ?)`, [
        secret,
      ]);
    },
    /** Whether PostgreSQL may use the index for a tenant's search. It is told to, if it can. */
    usesIndex: (id, text = SEARCH) =>
      app.withTenant(id, ({ em }) =>
        em.transactional(async (em) => {
          await em.execute('set local enable_seqscan = off; set local enable_indexscan = off');
          const plan = await em.execute(`explain ${text}`);
          return /Index Cond: .*lower/.test(JSON.stringify(plan));
        }),
      ),
    /** The names of the search views in a tenant's database. */
    views: async (id) =>
      (
        await sqlIn(app, id, `select viewname from pg_views where schemaname = 'leasehold_search'`)
      ).map(({ viewname }) => `leasehold_search.${viewname}`),
  };
}
