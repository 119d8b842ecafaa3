import pg from 'pg';
import { MAIN_STORE } from '../contexts/model.ts';
import { isRegistered, type TenantRecord } from '../registry/records.ts';
import { dropPlacementSql, removeResidentSql } from '../storage/catalog/repair-sql.ts';
import { isCompleteCopy, isServingCopy } from '../storage/catalog/resident-record.ts';
import { scratchName } from '../storage/generated-names.ts';
import type { FoundResident } from './found-resident.ts';
import { describeDatabase } from './inventory.ts';
import type { FindingInput } from './report.ts';

/** Whether doctor may suggest dropping the schema or database with this name. */
export type IsDroppable = (name: string) => boolean;

const DUMP_FIRST =
  'If the registry was restored from a backup, this may be the only copy of a tenant, so dump it first.';

interface OrphanOptions {
  /** The `tenants attach` command that would bring the orphan back. */
  command: string;
  isDroppable: IsDroppable;
  /** True if it may be what its tenant serves from. No SQL that removes it is then offered. */
  mayBeLive: boolean;
}

export function orphanFinding(
  resident: FoundResident,
  tenant: TenantRecord | undefined,
  { command, isDroppable, mayBeLive }: OrphanOptions,
): FindingInput {
  const { where, problem, removal, sql } = describeOrphan(resident, tenant, isDroppable);
  return {
    check: 'orphan',
    where,
    problem,
    ...orphanRemedy(resident, command, removal),
    ...(!mayBeLive && { sql }),
    tenants: tenant && [tenant.id],
  };
}

/** The note for the temporary tables of an export, which may still be running. */
export function exportScratchNote(
  resident: FoundResident,
  tenant: TenantRecord,
  isDroppable: IsDroppable,
): FindingInput {
  return {
    check: 'orphan',
    where: describeDatabase(resident.server, resident.database),
    problem: `${scratchName(resident.key)} holds the temporary tables of an export.`,
    remedy: 'None is needed if the export is still running. If it was killed, drop the tables.',
    sql: describeOrphan(resident, tenant, isDroppable).sql,
    tenants: [tenant.id],
  };
}

/** The note for a resident that may be `own`, the tenant's storage, seen on another server. */
export const sameStorageNote = (
  resident: FoundResident,
  own: FoundResident,
  replacedOrReadOnly: string,
  tenant: TenantRecord,
): FindingInput => ({
  check: 'orphan',
  where: describeDatabase(resident.server, resident.database),
  problem:
    `This may be the tenants' own storage, which is on server ${own.server} under the same names: ` +
    `server ${replacedOrReadOnly} is read-only, or was restarted or replaced during the checks.`,
  remedy: 'Delete nothing. Run doctor again when every address leads to a primary.',
  tenants: [tenant.id],
});

/**
 * A copy that was serving should be attached. For a copy that was closed and kept, the command is
 * only mentioned, because only the operator can tell which copy should serve.
 */
function orphanRemedy(
  resident: FoundResident,
  command: string,
  removal: string,
): Pick<FindingInput, 'remedy' | 'command'> {
  const kept = isCompleteCopy(resident)
    ? `${whyCopyWasKept(resident)} \`${command}\` makes the tenant use this copy. `
    : '';
  if (!isServingCopy(resident)) return { remedy: `${kept}${DUMP_FIRST} ${removal}` };
  const remedy =
    'If the registry was restored from a backup, this may be the only copy of the tenant. ' +
    'Attach it to bring the tenant back.';
  return { remedy, command };
}

const whyCopyWasKept = ({ details }: FoundResident): string =>
  details?.closed === 'replaced'
    ? 'This copy was closed because its tenant was deleted, and another tenant has ' +
      'taken its id or an alias.'
    : 'This copy was closed when its tenant switched to another copy. It may hold ' +
      'writes that the other copy lacks.';

/** Says whose data the resident is, and how to remove it without touching any other tenant's. */
function describeOrphan(
  { details, key, schema, sole, alone, server, database }: FoundResident,
  tenant: TenantRecord | undefined,
  isDroppable: IsDroppable,
): { where: string; problem: string; removal: string; sql: string } {
  const whose = tenant
    ? `tenant ${tenant.id}, which the registry ` +
      (isRegistered(tenant) ? 'places elsewhere' : 'lists as not yet registered')
    : `a tenant that the registry does not know (${details?.id ? `id ${details.id}, ` : ''}key ${key})`;
  const store = details?.store ?? MAIN_STORE;
  const storeClause = store === MAIN_STORE ? '' : `, which is private to the module ${store},`;
  const where = describeDatabase(server, database);
  if (sole && alone && schema === 'public' && isDroppable(database)) {
    return {
      where: `server ${server}`,
      problem: `The database ${database}${storeClause} was made for ${whose}.`,
      removal: 'Then drop it.',
      sql: `drop database ${pg.escapeIdentifier(database)}`,
    };
  }
  if (sole && isDroppable(schema)) {
    return {
      where,
      problem: `The schema ${schema}${storeClause} was made for ${whose}.`,
      removal: 'Then drop it.',
      sql: dropPlacementSql(schema),
    };
  }
  return {
    where,
    problem: `The schema ${schema}${storeClause} holds the rows of ${whose}.`,
    removal: 'Then delete those rows, as the owner.',
    sql: removeResidentSql(schema, key),
  };
}
