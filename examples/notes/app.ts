// Leasehold as a plugin in your own Fastify application, with one module.
import { p } from '@mikro-orm/core';
import Fastify from 'fastify';
import { defineModule, defineTenantEntity, leasehold } from 'leasehold';
import Type from 'typebox';

const Note = defineTenantEntity({
  name: 'Note',
  tableName: 'notes',
  properties: { text: p.text() },
});

const notes = defineModule({
  name: 'notes',
  entities: [Note],
  migrations: [
    {
      name: '001-notes',
      up: 'create table notes (tenant_id uuid, id uuid, text text not null, primary key (tenant_id, id))',
    },
  ],
  routes(app) {
    const body = Type.Object({ text: Type.String({ maxLength: 10_000 }) });
    app.get('/notes', ({ em }) => em.findAll(Note, { orderBy: { id: 'desc' }, limit: 100 }));
    app.post('/notes', { schema: { body } }, async ({ em, body }, reply) => {
      const note = em.create(Note, { text: body.text });
      await em.flush();
      reply.code(201);
      return note;
    });
  },
});

const { DATABASE_URL = '', LEASEHOLD_SECRET_KEY = '', ISSUER = '', PORT = 3000 } = process.env;
const app = Fastify();
await app.register(leasehold, {
  servers: { main: { url: DATABASE_URL } },
  secretKeys: [LEASEHOLD_SECRET_KEY],
  auth: { issuers: [{ issuer: ISSUER, audience: 'api', admin: true }] },
  modules: [notes],
});

// A route of your own gets a tenant and a lease by asking for them.
app.get('/summary', { config: { leasehold: {} } }, async ({ tenant, em }) => ({
  tenant: tenant.id,
  notes: await em.count(Note),
}));

console.log(await app.listen({ host: '127.0.0.1', port: Number(PORT) }));
