import { LeaseholdError } from '../../errors.ts';
import type { TenantRecord } from '../../registry/records.ts';

/** Throws for a tenant with rows in adopted tables, which Leasehold neither copies nor removes. */
export function refuseIfAdopted(
  { id, adoptedKey }: TenantRecord,
  action: 'moved' | 'exported' | 'purged',
): void {
  if (!adoptedKey) return;
  const instead =
    action === 'purged' ? ' Delete it without a purge, and remove its rows as you did before.' : '';
  throw new LeaseholdError(
    'CONFLICT',
    `Tenant ${id} cannot be ${action}: its rows are in adopted tables, which other applications also write to and which hold rows that tenants share.${instead}`,
  );
}
