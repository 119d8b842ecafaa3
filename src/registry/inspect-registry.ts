import { queryOne, type Query } from '../postgres/query.ts';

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
