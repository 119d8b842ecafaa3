// Serves databases that exist already, one per customer, and changes nothing in them.
import Fastify from 'fastify';
import { leasehold } from 'leasehold';

const { DATABASE_URL = '', LEASEHOLD_SECRET_KEY = '', ISSUER = '', PORT = 3000 } = process.env;
const app = Fastify();
await app.register(leasehold, {
  // Only the registry lives here.
  servers: { main: { url: DATABASE_URL } },
  secretKeys: [LEASEHOLD_SECRET_KEY],
  auth: { issuers: [{ issuer: ISSUER, audience: 'api' }] },
  baseDir: import.meta.dirname,
  modules: ['./northwind.ts'],
  tenantsFile: './tenants.json',
});

console.log(await app.listen({ host: '127.0.0.1', port: Number(PORT) }));
