import type { TenantRecord } from '../registry/records.ts';
import { isRestorable, wasReplaced } from '../storage/catalog/resident-record.ts';
import { GENERATED_NAME } from '../storage/generated-names.ts';
import { servingId, type FoundResident } from './found-resident.ts';

/** An id that is taken is made unique by shortening it and adding the end of the tenant's key. */
const MAX_ID_PREFIX_LENGTH = 100;
const KEY_SUFFIX_LENGTH = 12;

/**
 * Chooses the ids for the `tenants attach` commands of one report. The stores of one tenant get the
 * same id, and no id is suggested that another tenant has or has been given.
 */
export class AttachIds {
  /** Tenants whose storage shows that they no longer have the id that the registry records. */
  readonly #replacedKeys = new Set<string>();
  /** Ids and aliases, in lower case. */
  readonly #takenNames = new Set<string>();
  readonly #chosenByKey = new Map<string, string>();

  constructor(tenantsByKey: ReadonlyMap<string, TenantRecord>, residents: Iterable<FoundResident>) {
    for (const resident of residents) {
      const tenant = tenantsByKey.get(resident.key);
      if (tenant && isRestorable(resident) && wasReplaced(resident, tenant.id)) {
        this.#replacedKeys.add(tenant.key);
      }
    }
    for (const { key, status, id, aliases } of tenantsByKey.values()) {
      // A replaced tenant's names are free: attaching another tenant takes them from it.
      if (status === 'deleted' || this.#replacedKeys.has(key)) continue;
      for (const name of [id, ...aliases]) this.#takenNames.add(name.toLowerCase());
    }
  }

  /** `tenant` is the registry's record for the resident's key, if there is one. */
  choose(resident: FoundResident, tenant: TenantRecord | undefined): string {
    const knownId = tenant && this.#idOfKnownTenant(resident, tenant);
    const id = knownId ?? this.#chosenByKey.get(resident.key) ?? this.#suggestId(resident);
    this.#chosenByKey.set(resident.key, id);
    this.#takenNames.add(id.toLowerCase());
    return id;
  }

  #idOfKnownTenant(resident: FoundResident, tenant: TenantRecord): string | undefined {
    return servingId(resident) ?? (this.#replacedKeys.has(tenant.key) ? undefined : tenant.id);
  }

  /** The id that the storage records or is named after, with a suffix if that id is taken. */
  #suggestId({ key, details, database, schema }: FoundResident): string {
    const idInName = GENERATED_NAME.exec(schema)?.[1] ?? GENERATED_NAME.exec(database)?.[1];
    const id = details?.id ?? idInName;
    if (id && details?.closed !== 'replaced' && !this.#takenNames.has(id.toLowerCase())) return id;
    const prefix = id?.slice(0, MAX_ID_PREFIX_LENGTH) ?? 'tenant';
    return `${prefix}-${key.slice(-KEY_SUFFIX_LENGTH)}`;
  }
}
