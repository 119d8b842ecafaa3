/** Every schema and database that Leasehold names starts with this. */
export const OWN_PREFIX = 'leasehold_';

export const SHARED_SCHEMA = 'leasehold_shared';

/** The names that Leasehold gives to the schema or database of one tenant. */
export const GENERATED_NAME = /^leasehold_([a-z0-9_]{1,32})_[0-9a-f]{12}$/;

export function generatedPrefix(tenantId: string): string {
  const slug = tenantId.toLowerCase().replace(/[^a-z0-9]/g, '_');
  return `leasehold_${slug.slice(0, 32)}_`;
}

/** Before a module's name, it names the private database of all but its `database` tenants. */
export const commonDatabasePrefix = (deployment: string): string => `leasehold_${deployment}_`;

/** Always the same for one tenant, so that its next export removes what a killed one has left. */
export const scratchName = (key: string): string => generatedPrefix('export') + key.slice(-12);
