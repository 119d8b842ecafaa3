import { randomBytes } from 'node:crypto';
import { upgradeFormat } from '../postgres/upgrade-format.ts';
import type { RegistryDatabase } from './registry-database.ts';
import { REGISTRY_FORMATS } from './registry-schema.ts';
import { LOGIN_SECRET, type Secrets } from './secrets.ts';

/**
 * One installation of Leasehold: a registry and all instances that use it. The id is part of the
 * names of its login and its shared databases, so that several deployments can use one server.
 */
export interface Deployment {
  id: string;
  /** The secret from which the passwords of the restricted logins are derived. */
  loginSecret: string;
}

/**
 * Creates or upgrades the registry's tables, and reads the deployment's row. The very first start
 * inserts that row.
 */
export async function openDeployment(
  database: RegistryDatabase,
  secrets: Secrets,
): Promise<Deployment> {
  const [row] = await database.transaction(async (db, client) => {
    await upgradeFormat(client, 'leasehold', REGISTRY_FORMATS);
    await db.query(
      'insert into leasehold.deployment (id, login_secret) values ($1, $2) on conflict do nothing',
      [randomBytes(6).toString('hex'), secrets.seal(randomBytes(32).toString('hex'), LOGIN_SECRET)],
    );
    return db.query<{ id: string; login_secret: string }>('select * from leasehold.deployment');
  });
  const loginSecret = secrets.open(row?.login_secret ?? '', LOGIN_SECRET);
  return { id: row?.id ?? '', loginSecret };
}
