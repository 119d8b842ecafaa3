import { LeaseholdError } from '../../errors.ts';
import { schemaOf } from '../../modules/adopts.ts';
import { usesMainTables } from '../../modules/module-traits.ts';
import { cancelOnDisconnect } from '../../postgres/cancel-on-disconnect.ts';
import type { OwnerSession } from '../../postgres/owner-session.ts';
import { queryOn } from '../../postgres/query.ts';
import type { Progress } from '../../registry/operations/operation.ts';
import type { Login } from '../../serving/addresses.ts';
import { admitStep, adoptionSteps } from '../../storage/adopt/adoption-steps.ts';
import {
  byLevel,
  checkAdoption,
  outdatedRelations,
  type AdoptionCheck,
} from '../../storage/adopt/check-adoption.ts';
import { countStrayRows } from '../../storage/adopt/count-stray-rows.ts';
import { describeObstacle, obstacle, type Obstacle } from '../../storage/adopt/obstacle.ts';
import { undoSteps } from '../../storage/adopt/undo-steps.ts';
import { ensureLogin } from '../../storage/ensure-login.ts';
import { adoptedDatabase, type AdoptionServices } from './adopted-database.ts';

export type OnProgress = (progress: Progress) => void;

/** Runs `work` as the owner, with the check of the map against the schema as it is now. */
async function withCheck<T>(
  services: AdoptionServices,
  work: (check: AdoptionCheck, client: OwnerSession, login: Login) => Promise<T> | T,
): Promise<T> {
  const { adopts, placement } = adoptedDatabase(services);
  const login = await services.owner.addresses.resolveLogin(placement);
  return services.owner.withDatabase(placement, async (client) =>
    work(await checkAdoption(queryOn(client), adopts, login.user), client, login),
  );
}

export interface AdoptionReport {
  /** The gravest come first. */
  obstacles: Obstacle[];
  applied: boolean;
  /** The relations that `adopt apply` would change. */
  outdated: string[];
}

function backupWarnings({ modules }: AdoptionServices): Obstacle[] {
  const [managed] = modules.all.filter(usesMainTables);
  if (!managed) return [];
  const problem =
    'keeps its tables in the same database. Their policies bind the owner too, so a plain pg_dump fails unless a superuser runs it.';
  return [
    obstacle(
      'warning',
      `The module ${managed.name}`,
      problem,
      'Before the first tenant is registered, change your backup as docs/backups.md shows.',
    ),
  ];
}

/** What `adopt check` reports. With `data` it also reads every row of the tenants' tables. */
export function reportOnAdoption(
  services: AdoptionServices,
  data: boolean,
): Promise<AdoptionReport> {
  return withCheck(services, async (check, client) => {
    const fits = check.guards.length > 0;
    const stray = data && fits ? await countStrayRows(queryOn(client), check.tables) : [];
    return {
      obstacles: [...check.obstacles, ...stray, ...backupWarnings(services)].toSorted(byLevel),
      applied: check.schema.applied,
      outdated: fits ? outdatedRelations(check) : [],
    };
  });
}

/** The statements that install the isolation. Throws if something would leak. */
function stepsFor(services: AdoptionServices, { obstacles, guards }: AdoptionCheck): string[] {
  const errors = obstacles.filter(({ level }) => level === 'error').map(describeObstacle);
  if (errors.length > 0) {
    const message = ['The tables cannot be adopted like this, and nothing was changed:', ...errors];
    throw new LeaseholdError('CONFLICT', message.join('\n  '));
  }
  return adoptionSteps(adoptedDatabase(services).adopts, guards);
}

/** What `adopt apply --sql` prints. */
export const adoptionSql = (services: AdoptionServices): Promise<string[]> =>
  withCheck(services, (check) => stepsFor(services, check));

export interface AppliedAdoption {
  /** The relations whose guards were new or different. */
  changed: string[];
  obstacles: Obstacle[];
}

/** Runs the statements of `adoptionSql`, and then grants this deployment's login. */
export function applyAdoption(
  services: AdoptionServices,
  onProgress: OnProgress,
): Promise<AppliedAdoption> {
  return withCheck(services, async (check, client, login) => {
    const steps = stepsFor(services, check);
    await ensureLogin(client, login);
    await runSteps(client, [...steps, admitStep(login.user)], 'applying', onProgress);
    return { changed: outdatedRelations(check), obstacles: check.obstacles };
  });
}

/** Removes the isolation, or that of one table. Returns the relations that it was taken from. */
export function undoAdoption(
  services: AdoptionServices,
  table: string | undefined,
  onProgress: OnProgress,
): Promise<string[]> {
  const { adopts, placement } = adoptedDatabase(services);
  return services.owner.withDatabase(placement, async (client) => {
    const { relations, steps } = await undoSteps(queryOn(client), schemaOf(adopts), table);
    await runSteps(client, steps, 'undoing', onProgress);
    return relations;
  });
}

/** Each step commits by itself, so that no table stays locked while another is waited for. */
async function runSteps(
  client: OwnerSession,
  steps: readonly string[],
  phase: string,
  onProgress: OnProgress,
): Promise<void> {
  await cancelOnDisconnect(client);
  for (const [done, step] of steps.entries()) {
    onProgress({ phase, done, total: steps.length });
    await client.query(step);
  }
}
