/** Every schema and database that Leasehold names starts with this. */
export const OWN_PREFIX = 'leasehold_';

export const SHARED_SCHEMA = 'leasehold_shared';

/** The names that Leasehold gives to the schema or database of one tenant. */
export const GENERATED_NAME = /^leasehold_([a-z0-9_]{1,32})_[0-9a-f]{12}$/;

export function generatedPrefix(tenantId: string): string {
  const slug = tenantId.toLowerCase().replace(/[^a-z0-9]/g, '_');
  return `leasehold_${slug.slice(0, 32)}_`;
}

/**
 * Followed by a module's name, this names the private database that `shared` and `schema` tenants
 * use.
 */
export const commonDatabasePrefix = (deployment: string): string => `leasehold_${deployment}_`;

/**
 * The name of an export's temporary schema or database. A tenant always gets the same name, so the
 * next export removes whatever a killed export left behind.
 */
export const scratchName = (key: string): string => generatedPrefix('export') + key.slice(-12);
