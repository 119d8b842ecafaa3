import type { Readable, Writable } from 'node:stream';
import { maskIfSecret } from '../../config/connection/holds-password.ts';
import type { TenantInput, TenantPatch } from '../../config/tenant-input.ts';
import { LeaseholdError } from '../../errors.ts';
import type { Operation } from '../../registry/operations/operation.ts';
import type { TenantRecord } from '../../registry/records.ts';
import { rotateKeys } from '../../registry/rotate-keys.ts';
import {
  applyAdoption,
  undoAdoption,
  type AppliedAdoption,
  type OnProgress,
} from '../adoption/apply-adoption.ts';
import { exportWithLock } from '../archive/export-with-lock.ts';
import type { ExportOptions } from '../archive/export-tenant.ts';
import { submitImport, type ImportOptions } from '../archive/submit-import.ts';
import type { MigrationOptions } from '../migrations/migration-options.ts';
import { submitMove, type MoveRequest } from '../move/submit-move.ts';
import type { FleetServices } from '../services.ts';
import { changeTenant } from '../tenants/change-tenant.ts';
import { deleteTenant } from '../tenants/delete-tenant.ts';
import { submitPurge } from '../tenants/purge-tenant.ts';
import { attachTenant, type AttachRequest } from '../tenants/recovery/attach-tenant.ts';
import { restoreTenant, type RestoreRequest } from '../tenants/recovery/restore-tenant.ts';
import { registerTenant } from '../tenants/register-tenant.ts';
import { requireTenant } from '../tenants/require-tenant.ts';
import { audited } from './audited.ts';

export interface Operator {
  actor: string;
  issuer?: string;
  /** Whether connection strings may name files and sockets. Always false for requests over HTTP. */
  trusted: boolean;
}

/** The actions of an operator, used by both the admin API and the commands. Each one is audited. */
export class Admin {
  readonly #services: FleetServices;
  readonly #operator: Operator;

  constructor(services: FleetServices, operator: Operator) {
    this.#services = services;
    this.#operator = operator;
  }

  register(input: TenantInput): Promise<TenantRecord> {
    const { trusted } = this.#operator;
    return this.#audited('register', input.id, input, () =>
      registerTenant(this.#services, input, { trusted }),
    );
  }

  async change(name: string, patch: TenantPatch): Promise<TenantRecord> {
    const { id } = await requireTenant(this.#services.registry, name);
    const onlyStatus = Object.keys(patch).length === 1 && patch.status;
    const action = onlyStatus
      ? ({ suspended: 'suspend', active: 'resume' } as const)[onlyStatus]
      : 'change';
    return this.#audited(action, id, patch, () =>
      changeTenant(this.#services, id, patch, this.#operator),
    );
  }

  delete(id: string): Promise<void> {
    return this.#audited('delete', id, {}, () => deleteTenant(this.#services.registry, id));
  }

  restore(id: string, request: RestoreRequest): Promise<TenantRecord> {
    return this.#audited('restore', id, request, () => restoreTenant(this.#services, id, request));
  }

  attach(id: string, request: AttachRequest): Promise<TenantRecord> {
    return this.#audited('attach', id, request, () => attachTenant(this.#services, id, request));
  }

  purge(id: string): Promise<Operation> {
    return this.#auditedSubmit('purge', id, {}, () => submitPurge(this.#services, id));
  }

  move(id: string, request: MoveRequest): Promise<Operation> {
    return this.#auditedSubmit('move', id, request, async () =>
      submitMove(this.#services, await requireTenant(this.#services.registry, id), request),
    );
  }

  export(id: string, output: Writable, options: ExportOptions = {}): Promise<{ rows: number }> {
    const details = options.withoutExtras ? { withoutExtras: true } : {};
    return this.#audited('export', id, details, () =>
      exportWithLock(this.#services, id, output, options),
    );
  }

  import(archive: Readable, options: ImportOptions): Promise<Operation> {
    return this.#auditedSubmit('import', options.id, options, () =>
      submitImport(this.#services, archive, options),
    );
  }

  migrate(options: MigrationOptions): Promise<Operation> {
    return this.#auditedSubmit('migrate', undefined, options, async () => {
      const canaries: string[] = [];
      for (const name of options.canaries ?? []) canaries.push(await this.#canaryId(name));
      const input = canaries.length > 0 ? { ...options, canaries } : options;
      return this.#services.operations.submit({ kind: 'migration', input });
    });
  }

  cancel(operation: string): Promise<Operation> {
    return this.#auditedSubmit('cancel', undefined, { operation }, () =>
      this.#services.operations.cancel(operation),
    );
  }

  applyAdoption(onProgress: OnProgress): Promise<AppliedAdoption> {
    return this.#audited('adopt-apply', undefined, {}, () =>
      applyAdoption(this.#services, onProgress),
    );
  }

  undoAdoption(table: string | undefined, onProgress: OnProgress): Promise<string[]> {
    return this.#audited('adopt-undo', undefined, { table }, () =>
      undoAdoption(this.#services, table, onProgress),
    );
  }

  rotateKeys(): Promise<{ resealed: number }> {
    return this.#audited('rotate-keys', undefined, {}, () => rotateKeys(this.#services.registry));
  }

  async #canaryId(name: string): Promise<string> {
    try {
      return (await requireTenant(this.#services.registry, name)).id;
    } catch (error) {
      if ((error as LeaseholdError).code !== 'NOT_FOUND') throw error;
      throw new LeaseholdError(
        'VALIDATION_FAILED',
        `canaries names "${maskIfSecret(name)}", which is not the id or alias of any tenant.`,
      );
    }
  }

  #audited<T>(
    action: string,
    tenant: string | undefined,
    details: object,
    work: () => Promise<T>,
  ): Promise<T> {
    return audited(this.#services, { ...this.#operator, action, tenant, details }, work);
  }

  /** Like `#audited`, and links the audit entry to the operation that `submit` returns. */
  #auditedSubmit(
    action: string,
    tenant: string | undefined,
    details: object,
    submit: () => Promise<Operation>,
  ): Promise<Operation> {
    const entry = { ...this.#operator, action, tenant, details };
    return audited(this.#services, entry, submit, (operation) => operation);
  }
}
