import { randomBytes } from 'node:crypto';
import { queryOne, type Query } from '../postgres/query.ts';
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

export interface StoredRegistry {
  format: number;
  /** The oldest format whose code can still use this registry. */
  oldestReader: number;
  sealedLoginSecret: string;
}

/**
 * Reads the registry's format without changing anything. Undefined if the database has no registry.
 */
export async function inspectRegistry(read: Query): Promise<StoredRegistry | undefined> {
  const present = await read(`select where to_regclass('leasehold.formats') is not null`);
  if (present.length === 0) return undefined;
  return queryOne<StoredRegistry>(
    read,
    `select format, oldest_reader as "oldestReader", login_secret as "sealedLoginSecret"
     from leasehold.formats, leasehold.deployment order by format desc`,
  );
}

/**
 * Lists the databases and logins that the deployment has created. It is meant for a deployment
 * whose only server is the registry's.
 */
export async function createdByDeployment(
  read: Query,
): Promise<Record<'databases' | 'logins', string[]>> {
  const names = async (text: string): Promise<string[]> =>
    (await read<{ name: string }>(text)).map(({ name }) => name);
  const registry = await read(`select from pg_namespace where nspname = 'leasehold'`);
  if (registry.length === 0) return { databases: [], logins: [] };
  return {
    databases: await names(
      `select database as name from leasehold.placements where created and mode = 'database'
       union select datname from pg_database, leasehold.deployment d where strpos(datname, d.id) > 0`,
    ),
    logins: await names(
      'select rolname as name from pg_roles, leasehold.deployment d where strpos(rolname, d.id) > 0',
    ),
  };
}
