import pg from 'pg';
import type { Query } from '../postgres/query.ts';
import type { TenantRecord } from '../registry/records.ts';
import type { Runtime } from '../runtime.ts';
import { confirmFaults } from '../serving/isolation/confirm-faults.ts';
import { ISOLATION_FAULTS, type IsolationFault } from '../serving/isolation/isolation-faults.ts';
import { inspectPlacement } from '../storage/catalog/inspect-catalog.ts';
import { admitResidentSql } from '../storage/catalog/repair-sql.ts';
import { RESTRICTIVE_POLICIES } from '../storage/migrate/exempt-policies.ts';
import { lacksExtensionAccess } from '../storage/search-path.ts';
import type { Finding, Report } from './report.ts';
import { idsOf, placeName, type Home, type InspectedDatabase } from './survey.ts';

/** A finding that a move, purge or registration under way would also explain. */
export interface Suspicion extends Omit<Finding, 'tenants'> {
  tenants: readonly Pick<TenantRecord, 'key' | 'id'>[];
  /** If set, tenants that are being moved or purged get a note with this remedy. Otherwise they are left out. */
  remedyIfBusy?: string;
}

export interface Visit {
  runtime: Runtime;
  report: Report;
  suspicions: Suspicion[];
  site: InspectedDatabase;
  read: Query;
  /** As the server knows the login of requests. */
  login: string;
  hasCatalog: boolean;
}

export const RESTORE =
  'If the tenant was moved after the registry was backed up, `leasehold tenants attach <id>` finds it. Otherwise restore this from a backup. If the tenant is meant to be gone, remove it with `leasehold tenants remove`.';

/** The tenant tables whose rows the session's role, the owner, would not see when it has to. */
const CLOSED_TO_OWNER = `
  select format('%I.%I', $1::text, relname) as name
  from pg_depend d, lateral (select oid, relname from pg_class where oid = d.objid offset 0) c
  where refclassid = 'pg_namespace'::regclass and refobjid = (select oid from pg_namespace where nspname = $1)
    and classid = 'pg_class'::regclass
    and (select bool_or(polname = 'leasehold_tenant') and not bool_or(polname = 'leasehold_maintenance'
        and polpermissive and polcmd = '*' and polwithcheck is null
        and pg_get_expr(polqual, polrelid) = $q$(current_setting('leasehold.maintenance'::text, true) = 'on'::text)$q$
        and exists (select from unnest(polroles) r where case r when 0 then true else pg_has_role(r, 'usage') end))
      from pg_policy where polrelid = c.oid)`;

export async function checkPlacement(visit: Visit, home: Home): Promise<void> {
  const { report, suspicions, site, read, hasCatalog } = visit;
  const { schema, managed } = home.placement;
  const where = placeName(site.server, site.owner.database);
  const present = await read(
    'select from pg_namespace where nspname = coalesce($1::name, current_schema())',
    [schema],
  );
  if (present.length === 0 || (managed && !hasCatalog)) {
    const problem = `The schema ${present.length === 0 ? (schema ?? 'on the search path') : 'leasehold_catalog'} does not exist.`;
    suspicions.push({ check: 'storage', where, problem, remedy: RESTORE, tenants: home.tenants });
  } else if (managed) {
    await checkIsolation(visit, home, where);
    await checkContent(visit, home, where);
  } else {
    report.note({
      check: 'isolation',
      where: 'unmanaged storage',
      problem: 'Leasehold installs nothing there, so it was only checked for being reachable.',
      remedy: "Give each tenant a login that can reach no other tenant's tables.",
      tenants: idsOf([home]),
    });
  }
  report.checked.placements++;
}

async function checkIsolation(visit: Visit, home: Home, where: string): Promise<void> {
  const { runtime, report, site, read, login } = visit;
  const { id, schema } = home.placement;
  const tenants = idsOf([home]);
  const faults = await confirmFaults(() => read<IsolationFault>(ISOLATION_FAULTS, [schema, login]));
  for (const { kind, subject, problem, remedy, sql } of faults) {
    report.find({
      check: 'isolation',
      where: kind === 'role' ? `server ${site.server}` : where,
      problem: `${subject} ${problem}.`,
      ...{ remedy, tenants, ...(sql && { sql }) },
    });
  }
  // Instances check again for themselves, and stop serving it. If the registry has gone meanwhile,
  // that is reported by the checks that follow.
  if (faults.length > 0) await runtime.registry.placements.requestRecheck(id).catch(() => {});
  const [access] = await read<{ closed: boolean }>(
    `select ${lacksExtensionAccess('$1::name')} as closed from pg_roles where rolname = $1`,
    [login],
  );
  if (access?.closed) {
    report.find({
      check: 'storage',
      where,
      problem: 'Requests may not use the schema public, which holds extensions.',
      remedy: 'Grant that, as the owner of the schema.',
      sql: `grant usage on schema public to ${pg.escapeIdentifier(login)}`,
      tenants,
    });
  }
  if ((await read(`${RESTRICTIVE_POLICIES} limit 1`, [schema])).length > 0) {
    report.note({
      check: 'storage',
      where,
      problem: 'A restrictive policy can hide rows from a backup that the owner makes.',
      remedy: 'Run `leasehold migrate --repair`.',
      tenants,
    });
  }
  const closed = await confirmFaults(() => read<{ name: string }>(CLOSED_TO_OWNER, [schema]));
  for (const { name } of closed) {
    report.find({
      check: 'storage',
      where,
      problem: `${name} lacks its maintenance policy for the owner, without which migrations and purges can miss rows.`,
      remedy: 'Protect it again, as the owner.',
      sql: `call leasehold_catalog.protect(${pg.escapeLiteral(name)})`,
      tenants,
    });
  }
}

async function checkContent({ read, suspicions }: Visit, home: Home, where: string): Promise<void> {
  const { schema, migrations } = home.placement;
  const content = await inspectPlacement(read, schema);
  const lost = Object.entries(migrations)
    .flatMap(([module, names]) => names.map((name) => `${module}/${name}`))
    .filter((name) => !content.migrations.includes(name));
  if (lost.length > 0) {
    suspicions.push({
      check: 'migrations',
      where,
      problem: `The schema ${schema} lacks ${lost.join(', ')}, although the registry says otherwise.`,
      remedy: 'Run `leasehold migrate --repair`.',
      tenants: home.tenants,
    });
  }
  const active = new Set(content.active);
  for (const tenant of home.tenants.filter(({ key }) => !active.has(key))) {
    suspicions.push({
      check: 'storage',
      where,
      problem: `The schema ${schema} ${content.fenced.includes(tenant.key) ? 'has fenced off' : 'does not list'} tenant ${tenant.id}, and refuses its requests.`,
      remedy: `The registry and this database disagree, as after a restore of one of them. \`leasehold tenants attach ${tenant.id}\` finds the tenant if it lives elsewhere. Only if its current rows are here, let it in.`,
      sql: admitResidentSql(schema ?? '', tenant.key),
      tenants: [tenant],
    });
  }
}
