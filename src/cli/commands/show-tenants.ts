import type { Runtime } from '../../runtime.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { print, type OutputOptions } from '../output.ts';

const COLUMNS = ['id', 'name', 'status', 'mode', 'server', 'pendingMigrations'] as const;
const DELETED_COLUMNS = ['id', 'name', 'mode', 'server', 'deletedAt', 'uid'] as const;

export async function showTenants(
  runtime: Runtime,
  options: OutputOptions & { deleted?: boolean },
  tenants: TenantRecord | TenantRecord[],
): Promise<void> {
  const { viewOf } = await import('../../http/admin/tenant-view.ts');
  const view = (tenant: TenantRecord) => viewOf(runtime, tenant);
  const shown = Array.isArray(tenants) ? tenants.map(view) : view(tenants);
  const columns = options.deleted ? DELETED_COLUMNS : COLUMNS;
  const hasKeys = [shown].flat().some(({ key }) => key !== undefined);
  print(options, shown, hasKeys ? [...columns, 'key'] : columns);
}
