import type { Query } from '../postgres/query.ts';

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
