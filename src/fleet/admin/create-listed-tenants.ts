import type { TenantInput } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { isRegistered } from '../../registry/records.ts';
import { inParallel } from '../../scheduling/in-parallel.ts';
import type { FleetServices } from '../services.ts';
import { Admin } from './admin.ts';
import { differingFields } from './differing-fields.ts';

const PAGE_SIZE = 1000;
const CONCURRENCY = 4;

/**
 * Creates the tenants in a tenants file that were never registered, and logs how the others differ
 * from the file. A tenant that cannot be created is logged, and does not stop the rest.
 */
export async function createListedTenants(
  services: FleetServices,
  inputs: readonly TenantInput[],
): Promise<void> {
  const { registry, log } = services;
  for (let start = 0; start < inputs.length; start += PAGE_SIZE) {
    const page = inputs.slice(start, start + PAGE_SIZE);
    const ids = page.map(({ id }) => id);
    const latest = await registry.tenants.latestByIds(ids);
    await inParallel(page, CONCURRENCY, async (input) => {
      const record = latest.get(input.id);
      const differences =
        record &&
        (isRegistered(record) ? differingFields(services.owner, input, record) : ['deleted']);
      if (!differences) await create(services, input);
      else if (differences.length > 0) {
        log.warn(
          { tenant: input.id, differences },
          'the tenants file differs from the registry, which is left unchanged',
        );
      }
    });
  }
}

async function create(services: FleetServices, input: TenantInput): Promise<void> {
  try {
    await new Admin(services, { actor: 'tenants file', trusted: true }).register(input);
  } catch (error) {
    // Another instance that is starting with the same file may have created the tenant first.
    const raced = error instanceof LeaseholdError && error.code === 'TENANT_EXISTS';
    if (raced && (await services.registry.tenants.byName(input.id))?.id === input.id) return;
    services.log.error(
      { tenant: input.id, cause: messageOf(error) },
      'a listed tenant could not be created',
    );
  }
}
