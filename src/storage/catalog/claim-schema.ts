import pg from 'pg';
import { LeaseholdError } from '../../errors.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import type { Placement } from '../../registry/records.ts';

/**
 * Records the schema as this deployment's, and creates it if needed. Throws if it holds others'
 * data.
 */
export async function claimSchema(
  client: OwnerSession,
  { schema, mode, created }: Placement,
  deployment: string,
  key: string,
): Promise<void> {
  const { rows } = await client.query<{
    owner: string | null;
    present: boolean;
    hasOthers: boolean;
    hasTables: boolean;
    hasExtensions: boolean;
  }>(
    `select (select deployment from leasehold_catalog.placements where schema = $1) as owner,
       exists (select from pg_namespace where nspname = $1) as present,
       exists (select from leasehold_catalog.residents where schema = $1 and tenant <> $2) as "hasOthers",
       exists (
         select from pg_class c join pg_namespace n on n.oid = relnamespace
         where relkind in ('r', 'p', 'm', 'f', 'v') and (nspname = $1 or
             $3 and nspname !~ '^(pg_|information_schema$|leasehold_(catalog|search)$)')
           and not exists (select from pg_depend where classid = 'pg_class'::regclass and objid = c.oid and deptype = 'e')
       ) as "hasTables",
       exists (select from leasehold_catalog.extension_schemas where name = $1 and name <> 'public') as "hasExtensions"`,
    [schema, key, mode === 'database'],
  );
  const { owner, present, hasOthers, hasTables, hasExtensions } = rows[0] ?? {};
  if (hasExtensions) {
    const message = `The schema ${schema} holds extensions that other tenants use. Name another schema.`;
    throw new LeaseholdError('CONFLICT', message);
  }
  const taken = owner ? owner !== deployment || (hasOthers && mode !== 'shared') : hasTables;
  if (taken) {
    const whose =
      owner === deployment ? 'another tenant' : owner ? 'another deployment' : 'someone else';
    const what = mode === 'database' ? 'The database' : `The schema ${schema}`;
    const remedy =
      owner === deployment
        ? 'Name empty storage, or bring that tenant back with `leasehold tenants attach` if the registry has lost it.'
        : 'Name empty storage. To serve existing tables, adopt them if tenants share them, or else map them with a module that has managed: false.';
    throw new LeaseholdError(
      'CONFLICT',
      `${what} holds the data of ${whose}, and is left as it is. ${remedy}`,
    );
  }
  if (!present && !created && mode === 'schema') {
    throw new LeaseholdError('VALIDATION_FAILED', 'schema names a schema that does not exist.');
  }
  if (!present) await client.query(`create schema ${pg.escapeIdentifier(schema ?? '')}`);
  if (owner) return;
  await client.query('insert into leasehold_catalog.placements values ($1, $2)', [
    schema,
    deployment,
  ]);
}
