import { createHash, randomBytes } from 'node:crypto';
import type { FastifyRequest } from 'fastify';
import { LeaseholdError, type Identity } from 'leasehold';
import { Credential } from './model.ts';

/** An API key cannot make more keys. */
const SCOPES = { session: ['keys:write'], key: [] };

export const newSecret = (): string => randomBytes(32).toString('base64url');

export const hashOf = (secret: string): string => createHash('sha256').update(secret).digest('hex');

/** Looks for the request's API key or session in the tables of the workspace that it names. */
export async function authenticate(
  { headers, server }: FastifyRequest,
  workspace: string | undefined,
): Promise<Identity | undefined> {
  const key = headers['x-api-key']?.toString();
  const secret = key ?? /(?:^|;\s*)session=([\w-]+)/.exec(headers.cookie ?? '')?.[1];
  if (!workspace || secret === undefined) return undefined;
  return server.leasehold.withTenant(workspace, async ({ em, tenant }) => {
    const found = await em.findOne(Credential, {
      kind: key === undefined ? 'session' : 'key',
      secretHash: hashOf(secret),
      $or: [{ expiresAt: null }, { expiresAt: { $gt: new Date() } }],
    });
    // A wrong key is refused. A browser whose session has expired goes on as a guest.
    if (!found && key !== undefined) {
      throw new LeaseholdError('TOKEN_INVALID', 'The API key is unknown.');
    }
    if (!found) return undefined;
    const scopes = SCOPES[found.kind];
    return { tenant: tenant.id, tenantUid: tenant.uid, subject: found.user.id, scopes };
  });
}
