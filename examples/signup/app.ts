// A visitor creates a workspace, logs in at its subdomain, and makes an API key. There is no
// identity provider. `leasehold dev` and `leasehold serve` run the same thing from this folder.
import Fastify from 'fastify';
import { leasehold } from 'leasehold';
import config from './leasehold.config.ts';

const { DATABASE_URL = '', LEASEHOLD_SECRET_KEY = '', PORT = 3000 } = process.env;
const app = Fastify({ logger: { level: 'warn', stream: process.stderr } });
await app.register(leasehold, {
  ...config,
  servers: { main: { url: DATABASE_URL } },
  secretKeys: [LEASEHOLD_SECRET_KEY],
});

console.log(await app.listen({ host: '127.0.0.1', port: Number(PORT) }));
