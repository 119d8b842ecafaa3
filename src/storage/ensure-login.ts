import { createHash, createHmac, pbkdf2Sync, randomBytes } from 'node:crypto';
import pg from 'pg';
import type { OwnerSession } from '../postgres/owner-session.ts';
import { sqlStateOf } from '../postgres/database-errors.ts';
import type { Login } from '../serving/addresses.ts';

const DUPLICATE_ROLE = ['42710', '23505'];
const INTERNAL_ERROR = 'XX000';
const SCRAM_ITERATIONS = 4096;

/**
 * Creates the login that requests use, unless it exists or is one that the operator has supplied.
 */
export async function ensureLogin(client: OwnerSession, { user, password }: Login): Promise<void> {
  if (password === undefined) return;
  const { rowCount } = await client.query('select from pg_roles where rolname = $1', [user]);
  if (rowCount) return;
  const role = pg.escapeIdentifier(user);
  try {
    // Membership lets the owner end the login's sessions when it drops a database.
    await client.query(
      `create role ${role} login password '${scramVerifier(password)}'; grant ${role} to current_user`,
    );
  } catch (error) {
    if (!DUPLICATE_ROLE.includes(sqlStateOf(error) ?? '')) throw error;
  }
}

export async function renewPassword(
  client: OwnerSession,
  { user, password }: Login,
): Promise<void> {
  if (password === undefined) return;
  const text = `alter role ${pg.escapeIdentifier(user)} login password '${scramVerifier(password)}'`;
  await client.query(text).catch((error: unknown) => {
    // "tuple concurrently updated": the repair of another placement has just done the same.
    if (sqlStateOf(error) !== INTERNAL_ERROR) throw error;
  });
}

/**
 * Hashes the password as in RFC 5803, so that the plain text never reaches the server or its log.
 */
function scramVerifier(password: string): string {
  const salt = randomBytes(16);
  const salted = pbkdf2Sync(password, salt, SCRAM_ITERATIONS, 32, 'sha256');
  const key = (name: string): Buffer => createHmac('sha256', salted).update(name).digest();
  const stored = createHash('sha256').update(key('Client Key')).digest('base64');
  return `SCRAM-SHA-256$${SCRAM_ITERATIONS}:${salt.toString('base64')}$${stored}:${key('Server Key').toString('base64')}`;
}
