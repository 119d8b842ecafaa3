import type { FastifyRequest } from 'fastify';
import { Admin } from '../../fleet/admin/admin.ts';
import type { Runtime } from '../../runtime.ts';

/** Returns an `Admin` whose actions are audited under the name of the request's caller. */
export function adminFor(runtime: Runtime, { auth }: Pick<FastifyRequest, 'auth'>): Admin {
  const actor = auth.subject ?? 'a token without a subject';
  return new Admin(runtime, { actor, issuer: auth.issuer, trusted: false });
}
