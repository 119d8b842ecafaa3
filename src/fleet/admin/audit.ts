import { maskIfSecret } from '../../config/connection/holds-password.ts';
import { LeaseholdError, messageOf } from '../../errors.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { Runtime } from '../../runtime.ts';
import { storableJson, storableText } from '../../registry/storable.ts';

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
  /** The operation that the action queued, which has an outcome of its own. */
  operation: string | null;
}

export interface AuditedAction {
  actor: string;
  issuer?: string;
  action: string;
  tenant?: string;
  details?: object;
}

/** Records an action before it begins, so that nothing is done without a record, then its outcome. */
export async function audited<T>(
  { control, log }: Runtime,
  { actor, issuer, action, tenant: named, details = {} }: AuditedAction,
  work: () => Promise<T>,
  operationOf?: (result: T) => Operation,
): Promise<T> {
  const tenant = named && storableText(maskIfSecret(named));
  const [entry] = await control.query<{ id: string }>(
    `with expired as (delete from leasehold.audit where at < now() - interval '${RETENTION}')
     insert into leasehold.audit (actor, issuer, action, tenant, details)
     values ($1, $2, $3, $4, $5) returning id`,
    [storableText(actor), issuer, action, tenant, storableJson(withoutSecrets(details))],
  );
  const conclude = (outcome: string, operation?: Operation): Promise<unknown> =>
    control
      .query(
        'update leasehold.audit set outcome = $2, operation = $3, tenant = coalesce($4, tenant) where id = $1',
        [entry?.id, outcome, operation?.id, operation?.tenant],
      )
      .catch((error: unknown) => {
        log.warn({ action, tenant, outcome, cause: messageOf(error) }, 'outcome not audited');
      });
  try {
    const result = await work();
    await conclude('ok', operationOf?.(result));
    return result;
  } catch (error) {
    await conclude(error instanceof LeaseholdError ? error.code : 'INTERNAL');
    throw error;
  }
}

function withoutSecrets<T extends object>(value: T): T {
  const hide = (key: string, item: unknown): unknown => {
    if (typeof item !== 'string') return item;
    return key === 'connectionString' ? '***' : maskIfSecret(item);
  };
  return JSON.parse(JSON.stringify(value, hide)) as T;
}

/** Newest first. Entries of the first release may hold a secret, so they are masked here too. */
export async function listAudit(
  { control }: Runtime,
  { limit, before, tenant }: { limit: number; before?: string; tenant?: string },
): Promise<AuditEntry[]> {
  const entries = await control.query<AuditEntry>(
    `select id, to_json(at) as at, actor, issuer, action, tenant, details, outcome, operation
     from leasehold.audit where ($1::bigint is null or id < $1) and ($2::text is null or tenant = $2)
     order by id desc limit $3`,
    [before, tenant, limit],
  );
  return withoutSecrets(entries);
}
