import { LeaseholdError } from '../errors.ts';
import type { RegistryDatabase } from './registry-database.ts';
import type { Registry } from './registry.ts';
import { connectionPurpose, LOGIN_SECRET, NO_KEY } from './secrets.ts';

interface Secret {
  table: string;
  column: string;
  id: string;
  sealed: string;
  purpose: string;
}

export interface KeyUse {
  /**
   * The key's position in `secretKeys`, from 1. Null stands for secrets that no key can decrypt.
   */
  key: number | null;
  secrets: number;
}

/** Counts the stored secrets that each key has encrypted. A key with none can be removed. */
export async function keyUse({ database, secrets }: Registry): Promise<KeyUse[]> {
  const keys = (await storedSecrets(database)).map((s) => secrets.keyOf(s.sealed, s.purpose));
  const count = (index: number): number => keys.filter((key) => key === index).length;
  const use = Array.from({ length: secrets.keyCount }, (_, index) => ({
    key: index + 1,
    secrets: count(index),
  }));
  return count(NO_KEY) > 0 ? [...use, { key: null, secrets: count(NO_KEY) }] : use;
}

/**
 * Encrypts every stored secret again with the first key. It updates one row at a time, so instances
 * can keep serving.
 */
export async function rotateKeys({ database, secrets }: Registry): Promise<{ resealed: number }> {
  let resealed = 0;
  const unreadable: string[] = [];
  for (const { table, column, id, sealed, purpose } of await storedSecrets(database)) {
    const key = secrets.keyOf(sealed, purpose);
    if (key === NO_KEY) unreadable.push(purpose);
    if (key === NO_KEY || key === 0) continue;
    // The condition on the old value keeps this from overwriting a concurrent change.
    const changed = await database.query(
      `update leasehold.${table} set ${column} = $3 where id = $1 and ${column} = $2 returning id`,
      [id, sealed, secrets.seal(secrets.open(sealed, purpose), purpose)],
    );
    resealed += changed.length;
  }
  if (unreadable.length === 0) return { resealed };
  const message = `None of "secretKeys" opens ${unreadable.length} secrets, such as the ${unreadable[0]}. Add the key that sealed them, and rotate again.`;
  throw new LeaseholdError('CONFIG_INVALID', message);
}

async function storedSecrets(database: RegistryDatabase): Promise<Secret[]> {
  const rows = await database.query<Omit<Secret, 'purpose'>>(
    `select 'deployment' as table, 'login_secret' as column, id, login_secret as sealed from leasehold.deployment
     union all
     select 'placements', 'connection', id::text, connection from leasehold.placements where connection is not null`,
  );
  return rows.map((row) => ({
    ...row,
    purpose: row.table === 'deployment' ? LOGIN_SECRET : connectionPurpose(row.id),
  }));
}
