import type { EntityMetadata } from '@mikro-orm/core';

export const TENANT_COLUMN = 'tenant_id';
/** The hidden property that maps the tenant column. */
export const TENANT_PROPERTY = 'tenantKey';
/** The name of the global filter on tenant entities. */
export const TENANT_FILTER = 'tenant';

/** Whether the entity's table has the tenant column. A pivot table has it if either side does. */
export function isTenantTable(meta: EntityMetadata): boolean {
  if (TENANT_PROPERTY in meta.properties) return true;
  return (
    !!meta.pivotTable && meta.relations.some((p) => p.targetMeta && isTenantTable(p.targetMeta))
  );
}
