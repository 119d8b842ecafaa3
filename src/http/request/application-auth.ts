import type { FastifyRequest } from 'fastify';
import type { Authenticator } from '../../auth/authenticator.ts';
import type { Caller } from '../../auth/caller.ts';
import { parseIdentity } from '../../auth/identity.ts';
import { includesTenant } from '../../auth/includes-tenant.ts';
import type { Settings } from '../../config/settings.ts';
import { LeaseholdError } from '../../errors.ts';
import { settlesWithin } from '../../scheduling/settles-within.ts';
import type { Leases } from '../../serving/leases.ts';

/** Resolves to undefined if the application leaves the request to its token. */
type AskApplication = (
  request: FastifyRequest,
  chosenTenant: string | undefined,
) => Promise<Caller | undefined>;

/** Wraps `auth.authenticate`, if it is set, with a time limit and the check of its answer. */
export function createApplicationAuth(
  { auth: { authenticate }, http: { requestTimeoutMs } }: Settings,
  auth: Authenticator,
  leases: Leases,
): AskApplication | undefined {
  if (!authenticate) return undefined;
  return async (request, chosenTenant) => {
    const answering = Promise.resolve(authenticate(request, chosenTenant));
    if (!(await settlesWithin(requestTimeoutMs, answering))) {
      const message = `Identifying the caller took longer than ${requestTimeoutMs} ms.`;
      throw new LeaseholdError('TIMEOUT', message);
    }
    const answer = await answering;
    if (!answer) return undefined;
    const identity = parseIdentity(answer);
    const isOtherName =
      !!chosenTenant && (await isAlsoNamed(leases, identity.tenant, chosenTenant));
    return auth.acceptIdentity(isOtherName ? { ...identity, tenant: chosenTenant } : identity);
  };
}

/** Whether `other` is another id or alias of the active tenant `name`. */
async function isAlsoNamed(leases: Leases, name: string, other: string): Promise<boolean> {
  if (name === other) return false;
  try {
    return includesTenant([other], (await leases.find(name)).record);
  } catch (error) {
    if (error instanceof LeaseholdError && error.statusCode < 500) return false;
    throw error;
  }
}
