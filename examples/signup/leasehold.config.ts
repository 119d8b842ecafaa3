import type { LeaseholdConfig } from 'leasehold';
import { accounts } from './accounts.ts';
import { authenticate } from './credentials.ts';

export default {
  modules: [accounts],
  // Browsers and curl send every subdomain of localhost to this machine.
  auth: { tenantChoice: { subdomainOf: process.env.DOMAIN ?? 'localhost' }, authenticate },
  limits: { anonymousRequestsPerSecond: 20 },
} satisfies Partial<LeaseholdConfig>;
