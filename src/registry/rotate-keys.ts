import { LeaseholdError } from '../errors.ts';
import type { RegistryDatabase } from './registry-database.ts';
import type { Registry } from './registry.ts';
import { connectionPurpose, LOGIN_SECRET } from './secrets.ts';

interface Secret {
  table: string;
  column: string;
  id: string;
  sealed: string;
  purpose: string;
}

export interface KeyUse {
  /** Counted from 1 in `secretKeys`. Null for the secrets that none of them opens. */
  key: number | null;
  secrets: number;
}

/** How many stored secrets each key has sealed. A key with none can be removed. */
export async function keyUse({ database, secrets }: Registry): Promise<KeyUse[]> {
  const keys = (await storedSecrets(database)).map((s) => secrets.keyOf(s.sealed, s.purpose));
  const count = (index: number): number => keys.filter((key) => key === index).length;
  const use = Array.from({ length: secrets.keyCount }, (_, index) => ({
    key: index + 1,
    secrets: count(index),
  }));
  return count(-1) > 0 ? [...use, { key: null, secrets: count(-1) }] : use;
}

/** Seals every stored secret with the first key, one by one, while instances serve. */
export async function rotateKeys({ database, secrets }: Registry): Promise<{ resealed: number }> {
  let resealed = 0;
  const unreadable: string[] = [];
  for (const { table, column, id, sealed, purpose } of await storedSecrets(database)) {
    const key = secrets.keyOf(sealed, purpose);
    if (key === -1) unreadable.push(purpose);
    if (key <= 0) continue;
    // A value that was replaced in the meantime stays.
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
