import type { TenantRecord } from '../registry/records.ts';
import type { ListedResident } from '../storage/catalog/inspect-catalog.ts';
import { isServingCopy } from '../storage/catalog/resident-record.ts';
import type { CatalogSource } from './catalog-source.ts';

/** A resident, with the server and database whose catalog lists it. */
export interface FoundResident extends ListedResident {
  server: string;
  database: string;
  source: CatalogSource;
}

/** The tenant's id as the storage records it, if this copy may serve requests. */
export const servingId = (resident: FoundResident): string | undefined =>
  isServingCopy(resident) ? resident.details?.id : undefined;

/**
 * Whether the storage says that the tenant has served requests, although the registry lists its
 * registration as unfinished. That happens when the registry is restored from an older backup.
 */
export const servedWhileUnregistered = (
  resident: FoundResident,
  tenant: TenantRecord | undefined,
): boolean => tenant?.status === 'provisioning' && !!resident.details && isServingCopy(resident);
