import type { TenantInput, TenantPatch } from '../../config/tenant-input.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import { isRegistered } from '../../registry/records.ts';
import { resolveKey } from '../adoption/resolve-key.ts';
import type { FleetServices } from '../services.ts';
import type { Admin } from './admin.ts';
import { differingFields } from './differing-fields.ts';

/** The fields that only a move can change. */
const PLACEMENT_FIELDS = ['mode', 'server', 'schema'];

export interface ApplyResult {
  id: string;
  outcome: 'created' | 'changed' | 'unchanged' | 'failed';
  /** The fields that differed. */
  fields: string[];
  cause?: string;
}

/**
 * Creates or changes a tenant to match its entry in a tenants file. Fields that the entry omits
 * keep their values. It never moves the tenant.
 */
export async function applyTenant(
  services: Pick<FleetServices, 'owner' | 'registry' | 'modules'>,
  admin: Admin,
  input: TenantInput,
  dryRun: boolean,
): Promise<ApplyResult> {
  const { id } = input;
  let fields: string[] = [];
  try {
    const record = await services.registry.tenants.byName(id);
    if (record?.id !== id || !isRegistered(record)) {
      if (!dryRun) await admin.register(input);
      return { id, outcome: 'created', fields };
    }
    fields = differingFields(services.owner, input, record);
    // Another spelling of the same key, such as `042` for `42`, is no difference.
    if (fields.includes('key') && (await resolveKey(services, input)) === record.adoptedKey)
      fields = fields.filter((field) => field !== 'key');
    if (fields.includes('key')) {
      const message =
        "The file gives another key than the tenant has. A tenant's key never changes.";
      throw new LeaseholdError('CONFLICT', message);
    }
    if (fields.length === 0) return { id, outcome: 'unchanged', fields };
    if (fields.some((field) => PLACEMENT_FIELDS.includes(field))) {
      const message =
        'The file gives another mode, server or schema than the tenant has. Run `leasehold tenants move`, or correct the file.';
      throw new LeaseholdError('CONFLICT', message);
    }
    const patch: TenantPatch = Object.fromEntries(
      Object.entries(input).filter(([field]) => fields.includes(field)),
    );
    // A patch merges limits, so those that the file omits have to be cleared with null.
    const cleared = Object.fromEntries(Object.keys(record.limits).map((limit) => [limit, null]));
    if (patch.limits) patch.limits = { ...cleared, ...patch.limits };
    if (!dryRun) await admin.change(id, patch);
    return { id, outcome: 'changed', fields };
  } catch (error) {
    if (error instanceof LeaseholdError && error.code === 'REGISTRY_UNAVAILABLE') throw error;
    return { id, outcome: 'failed', fields, cause: messageOf(error) };
  }
}
