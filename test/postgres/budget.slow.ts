import t from 'tap';
import { crowd } from '../support/crowd.ts';

t.setTimeout(600_000);
t.test(
  '200 database tenants and 64 clients stay within a budget of 20',
  { timeout: 600_000 },
  (t) => crowd(t, { tenants: 200, maxConnections: 20, clients: 64, requests: 3000 }),
);
