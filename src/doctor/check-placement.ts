import pg from 'pg';
import type { Query } from '../postgres/query.ts';
import type { TenantRecord } from '../registry/records.ts';
import type { Runtime } from '../runtime.ts';
import { confirmFaults } from '../serving/isolation/confirm-faults.ts';
import { ISOLATION_FAULTS, type IsolationFault } from '../serving/isolation/isolation-faults.ts';
import { warnIfSchemaShared } from '../storage/adopt/looks-shared.ts';
import { inspectPlacement } from '../storage/catalog/inspect-catalog.ts';
import { admitResidentSql } from '../storage/catalog/repair-sql.ts';
import { extensionsOf } from '../storage/migrate/install-extensions.ts';
import { RESTRICTIVE_POLICIES } from '../storage/migrate/exempt-policies.ts';
import { checkCascadeTriggers } from './check-cascade-triggers.ts';
import { checkCastableTypes } from './check-castable-types.ts';
import { checkExtensionAccess } from './check-extensions.ts';
import { checkFunctions } from './check-functions.ts';
import { checkIndexes } from './check-indexes.ts';
import { checkSequences } from './check-sequences.ts';
import type { Finding, Report } from './report.ts';
import {
  tenantIdsOf,
  describeDatabase,
  type InspectedPlacement,
  type InspectedDatabase,
} from './inventory.ts';

/**
 * A finding that a running move, purge or registration could also explain. It is held back until
 * the checks have ended and it is known which tenants were changing.
 */
export interface TentativeFinding extends Omit<Finding, 'tenants'> {
  tenants: readonly Pick<TenantRecord, 'key' | 'id'>[];
  /**
   * If set, tenants that were changing get a note with this remedy. Otherwise they are left out.
   */
  remedyIfChanging?: string;
}

/** An open connection to a database, and what else the checks of its placements need. */
export interface DatabaseInspection {
  runtime: Runtime;
  report: Report;
  tentativeFindings: TentativeFinding[];
  database: InspectedDatabase;
  query: Query;
  /** The role that requests log in as, by its name on the server. A pooler may use another name. */
  login: string;
  hasCatalog: boolean;
}

export const MISSING_STORAGE_REMEDY =
  'If the tenant was moved after the registry was backed up, `leasehold tenants attach <id>` ' +
  'finds it. Otherwise restore the missing schema or database from a backup. If the tenant is ' +
  'meant to be gone, remove it with `leasehold tenants remove`.';

/**
 * Lists a schema's tenant tables that lack an intact maintenance policy for the session's role,
 * which is the owner. Without that policy, migrations and purges do not see the table's rows.
 */
const TABLES_HIDDEN_FROM_OWNER = `
  select format('%I.%I', $1::text, relname) as name
  from pg_depend d, lateral (select oid, relname from pg_class where oid = d.objid offset 0) c
  where refclassid = 'pg_namespace'::regclass and refobjid = (select oid from pg_namespace where nspname = $1)
    and classid = 'pg_class'::regclass
    and (select bool_or(polname = 'leasehold_tenant') and not bool_or(polname = 'leasehold_maintenance'
        and polpermissive and polcmd = '*' and polwithcheck is null
        and pg_get_expr(polqual, polrelid) = $q$(current_setting('leasehold.maintenance'::text, true) = 'on'::text)$q$
        and exists (select from unnest(polroles) r where case r when 0 then true else pg_has_role(r, 'usage') end))
      from pg_policy where polrelid = c.oid)`;

/**
 * Checks that a placement exists and, if Leasehold manages it, that it is isolated and complete.
 */
export async function checkPlacement(
  inspection: DatabaseInspection,
  inspected: InspectedPlacement,
): Promise<void> {
  const { report, tentativeFindings, database, query, hasCatalog } = inspection;
  const { schema, managed } = inspected.placement;
  const where = describeDatabase(database.server, database.owner.database);
  const present = await query(
    'select from pg_namespace where nspname = coalesce($1::name, current_schema())',
    [schema],
  );
  if (present.length === 0 || (managed && !hasCatalog)) {
    const problem = `The schema ${present.length === 0 ? (schema ?? 'on the search path') : 'leasehold_catalog'} does not exist.`;
    tentativeFindings.push({
      check: 'storage',
      where,
      problem,
      remedy: MISSING_STORAGE_REMEDY,
      tenants: inspected.tenants,
    });
  } else if (managed) {
    await checkIsolation(inspection, inspected, where);
    await checkAccess(inspection, inspected, where);
    await checkContent(inspection, inspected, where);
    for (const note of await checkSequences(query, schema ?? ''))
      report.addNote({ check: 'storage', where, tenants: tenantIdsOf([inspected]), ...note });
    const hasOldInstances = (): Promise<boolean> => inspection.runtime.registry.hasOldInstances();
    for (const note of await checkIndexes(
      query,
      inspected.placement,
      inspection.login,
      hasOldInstances,
    ))
      report.addNote({ check: 'storage', where, tenants: tenantIdsOf([inspected]), ...note });
  } else {
    for (const finding of schema ? await checkCastableTypes(query, schema, inspection.login) : [])
      report.addFinding({ check: 'storage', where, tenants: tenantIdsOf([inspected]), ...finding });
    const problem = await warnIfSchemaShared(query, schema);
    const remedy = "None is needed if all of its rows are this tenant's.";
    if (problem)
      report.addNote({
        check: 'isolation',
        where: 'unmanaged storage',
        problem,
        remedy,
        tenants: tenantIdsOf([inspected]),
      });
    report.addNote({
      check: 'isolation',
      where: 'unmanaged storage',
      problem:
        'Leasehold installs no policies in unmanaged storage, so doctor did not check ' +
        'its isolation.',
      remedy: "Give each tenant a login that can reach no other tenant's tables.",
      tenants: tenantIdsOf([inspected]),
    });
  }
  report.checked.placements++;
}

async function checkIsolation(
  inspection: DatabaseInspection,
  inspected: InspectedPlacement,
  where: string,
): Promise<void> {
  const { runtime, report, database, query, login } = inspection;
  const { id, schema } = inspected.placement;
  const tenants = tenantIdsOf([inspected]);
  const faults = await confirmFaults(() =>
    query<IsolationFault>(ISOLATION_FAULTS, [schema, login]),
  );
  for (const { kind, subject, problem, remedy, sql } of faults) {
    report.addFinding({
      check: 'isolation',
      where: kind === 'role' ? `server ${database.server}` : where,
      problem: `${subject} ${problem}.`,
      remedy,
      tenants,
      ...(sql && { sql }),
    });
  }
  if (inspected.placement.mode === 'shared') {
    for (const note of await checkCascadeTriggers(query, schema ?? ''))
      report.addNote({ check: 'isolation', where, tenants, ...note });
  }
  // Makes the running instances recheck the placement, so that they stop serving it. An error is
  // ignored: if the registry has gone down, the later checks report that.
  if (faults.length > 0) await runtime.registry.placements.requestRecheck(id).catch(() => {});
}

/** Checks that requests can use extensions and functions, and that the owner sees every row. */
async function checkAccess(
  inspection: DatabaseInspection,
  inspected: InspectedPlacement,
  where: string,
): Promise<void> {
  const { report, query } = inspection;
  const { schema, store } = inspected.placement;
  const tenants = tenantIdsOf([inspected]);
  const extensions = extensionsOf(inspection.runtime.modules, store);
  for (const finding of await checkExtensionAccess(query, inspection.login, extensions))
    report.addFinding({ check: 'storage', where, tenants, ...finding });
  const { finding, note } = await checkFunctions(query, inspection.login, schema, extensions);
  if (finding) report.addFinding({ check: 'storage', where, tenants, ...finding });
  if (note) report.addNote({ check: 'storage', where, tenants, ...note });
  if ((await query(`${RESTRICTIVE_POLICIES} limit 1`, [schema])).length > 0) {
    report.addNote({
      check: 'storage',
      where,
      problem: 'A restrictive policy can hide rows from a backup that the owner makes.',
      remedy: 'Run `leasehold migrate --repair`.',
      tenants,
    });
  }
  const hiddenTables = await confirmFaults(() =>
    query<{ name: string }>(TABLES_HIDDEN_FROM_OWNER, [schema]),
  );
  for (const { name } of hiddenTables) {
    report.addFinding({
      check: 'storage',
      where,
      problem:
        `${name} lacks its maintenance policy, which shows all rows to the owner. ` +
        'Without it, migrations and purges can miss rows.',
      remedy: "Restore the table's policies, as the owner.",
      sql: `call leasehold_catalog.protect(${pg.escapeLiteral(name)})`,
      tenants,
    });
  }
}

/** Checks that the catalog lists the migrations and the tenants that the registry says it has. */
async function checkContent(
  { query, tentativeFindings }: DatabaseInspection,
  inspected: InspectedPlacement,
  where: string,
): Promise<void> {
  const { schema, migrations } = inspected.placement;
  const content = await inspectPlacement(query, schema);
  const missing = Object.entries(migrations)
    .flatMap(([module, names]) => names.map((name) => `${module}/${name}`))
    .filter((name) => !content.migrations.includes(name));
  if (missing.length > 0) {
    tentativeFindings.push({
      check: 'migrations',
      where,
      problem:
        `The registry lists these migrations as applied, but the schema ${schema} has ` +
        `not had them: ${missing.join(', ')}.`,
      remedy: 'Run `leasehold migrate --repair`.',
      tenants: inspected.tenants,
    });
  }
  const active = new Set(content.active);
  for (const tenant of inspected.tenants.filter(({ key }) => !active.has(key))) {
    tentativeFindings.push({
      check: 'storage',
      where,
      problem:
        `The schema ${schema} ` +
        `${content.fenced.includes(tenant.key) ? 'is closed to' : 'does not list'} ` +
        `tenant ${tenant.id}, and refuses its requests.`,
      remedy:
        'The registry and this database disagree, which happens when one of them is ' +
        "restored from a backup. If the tenant's data is elsewhere, `leasehold tenants " +
        `attach ${tenant.id}\` finds it. Run the SQL only if the tenant's current rows ` +
        "are here: it makes this schema accept the tenant's requests.",
      sql: admitResidentSql(schema ?? '', tenant.key),
      tenants: [tenant],
    });
  }
}
