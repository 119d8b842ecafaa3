import { maskIfSecret } from '../config/connection/holds-password.ts';
import type { Operation } from './operations/operation.ts';
import type { RegistryDatabase } from './registry-database.ts';
import { storableJson, storableText } from './storable.ts';

const RETENTION = '400 days';

export interface AuditEntry {
  id: string;
  at: string;
  /** A token's subject, or the account that ran a command. */
  actor: string;
  /** The token's issuer. Null for a command or a tenants file. */
  issuer: string | null;
  action: string;
  tenant: string | null;
  details: object;
  /** `ok` or an error code. Null while the action runs, or if its instance died. */
  outcome: string | null;
  /**
   * The id of the operation that the action queued. `outcome` does not say how that operation
   * ended.
   */
  operation: string | null;
}

export interface AuditedAction {
  actor: string;
  issuer?: string;
  action: string;
  tenant?: string;
  details?: object;
}

export interface AuditFilter {
  limit: number;
  before?: string;
  tenant?: string;
}

/** The record of admin actions. Values that look like secrets are masked. */
export class AuditLog {
  readonly #database: RegistryDatabase;

  constructor(database: RegistryDatabase) {
    this.#database = database;
  }

  /** Records that an action begins, and returns the entry's id and the tenant as it was stored. */
  async begin({
    actor,
    issuer,
    action,
    tenant,
    details = {},
  }: AuditedAction): Promise<Pick<AuditEntry, 'id' | 'tenant'>> {
    const [entry] = await this.#database.query<AuditEntry>(
      `with expired as (delete from leasehold.audit where at < now() - interval '${RETENTION}')
       insert into leasehold.audit (actor, issuer, action, tenant, details)
       values ($1, $2, $3, $4, $5) returning id, tenant`,
      [
        storableText(actor),
        issuer,
        action,
        tenant && storableText(maskIfSecret(tenant)),
        storableJson(withoutSecrets(details)),
      ],
    );
    return entry as AuditEntry;
  }

  /** Records an action's outcome, and the operation that it has queued, if any. */
  async finish(id: string, outcome: string, operation?: Operation): Promise<void> {
    await this.#database.query(
      'update leasehold.audit set outcome = $2, operation = $3, tenant = coalesce($4, tenant) where id = $1',
      [id, outcome, operation?.id, operation?.tenant],
    );
  }

  /**
   * Lists entries, newest first. Secrets are masked again here, because release 0.1.0 may have
   * stored some.
   */
  async list({ limit, before, tenant }: AuditFilter): Promise<AuditEntry[]> {
    const entries = await this.#database.query<AuditEntry>(
      `select id, to_json(at) as at, actor, issuer, action, tenant, details, outcome, operation
       from leasehold.audit where ($1::bigint is null or id < $1) and ($2::text is null or tenant = $2)
       order by id desc limit $3`,
      [before, tenant, limit],
    );
    return withoutSecrets(entries);
  }
}

function withoutSecrets<T extends object>(value: T): T {
  const hide = (key: string, item: unknown): unknown => {
    if (typeof item !== 'string') return item;
    return key === 'connectionString' ? '***' : maskIfSecret(item);
  };
  return JSON.parse(JSON.stringify(value, hide)) as T;
}
