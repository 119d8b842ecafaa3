import type { FastifyRequest } from 'fastify';
import type { Authenticator } from '../../auth/authenticator.ts';
import type { Caller } from '../../auth/caller.ts';
import type { Settings } from '../../config/settings.ts';
import { LeaseholdError } from '../../errors.ts';
import { settlesWithin } from '../../scheduling/settles-within.ts';

/** Resolves to undefined if the application leaves the request to its token. */
type AskApplication = (
  request: FastifyRequest,
  chosenTenant: string | undefined,
) => Promise<Caller | undefined>;

/** Wraps `auth.authenticate`, if it is set, with a time limit and the check of its answer. */
export function createApplicationAuth(
  { auth: { authenticate }, http: { requestTimeoutMs } }: Settings,
  auth: Authenticator,
): AskApplication | undefined {
  if (!authenticate) return undefined;
  return async (request, chosenTenant) => {
    const answering = Promise.resolve(authenticate(request, chosenTenant));
    if (!(await settlesWithin(requestTimeoutMs, answering))) {
      const message = `Identifying the caller took longer than ${requestTimeoutMs} ms.`;
      throw new LeaseholdError('TIMEOUT', message);
    }
    const answer = await answering;
    return answer ? auth.acceptIdentity(answer) : undefined;
  };
}
