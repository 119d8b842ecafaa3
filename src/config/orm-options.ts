import type { Options } from '@mikro-orm/postgresql';
import { didYouMean } from './validate/did-you-mean.ts';
import type { ReportProblem } from './validate/problems.ts';

/** The options that are passed on to MikroORM. */
const ACCEPTED = [
  'allowGlobalContext',
  'assign',
  'autoJoinOneToOneOwner',
  'autoJoinRefsForFilters',
  'baseDir',
  'batchSize',
  'colors',
  'contextName',
  'dataloader',
  'debug',
  'disableIdentityMap',
  'disableTransactions',
  'discovery',
  'dynamicImportProvider',
  'embeddables',
  'entityGenerator',
  'entityRepository',
  'filters',
  'filtersOnRelations',
  'findExactlyOneOrFailHandler',
  'findOneOrFailHandler',
  'flushMode',
  'forceEntityConstructor',
  'forceUndefined',
  'forceUtcTimezone',
  'highlighter',
  'hydrator',
  'ignoreDeprecations',
  'ignoreUndefinedInQuery',
  'implicitTransactions',
  'initNullableProperties',
  'loadStrategy',
  'logger',
  'loggerFactory',
  'metadataCache',
  'metadataProvider',
  'migrations',
  'namingStrategy',
  'onQuery',
  'persistOnCreate',
  'populateAfterFlush',
  'populateWhere',
  'preferTs',
  'processOnCreateHooksEarly',
  'propagationOnPrototype',
  'routines',
  'schemaGenerator',
  'seeder',
  'serialization',
  'sessionContext',
  'slowQueryLoggerFactory',
  'slowQueryThreshold',
  'subscribers',
  'timezone',
  'upsertManaged',
  'useBatchInserts',
  'useBatchUpdates',
  'validateRequired',
  'verbose',
] as const;

/**
 * MikroORM's options, without those for connections, entities and caches, which Leasehold decides.
 */
export type OrmOptions = Pick<Options, (typeof ACCEPTED)[number]>;

const each = (keys: string, reason: string): [string, string][] =>
  keys.split(/\s+/).map((key) => [key, reason]);

/** Why each other option is refused, in words that follow "cannot be set, because". */
const REFUSED = new Map([
  ...each(
    `clientUrl dbName host port user password name charset collate multipleStatements pool driver
     driverOptions attachDatabases ensureDatabase onCreateConnection onReserveConnection`,
    "Leasehold opens each tenant's connections. See the settings servers and connections",
  ),
  ...each('replicas preferReadReplicas', 'read-only contexts use the replicas of servers'),
  ...each('schema', "the tenant's placement decides the schema"),
  ...each('entities entitiesTs', 'each module lists its entities'),
  ...each('ensureIndexes', "a module's migrations create its indexes"),
  ...each('resultCache', "one tenant could be given another's cached result"),
  ...each('context entityManager', "only the lease's EntityManager is bound to the tenant"),
  ...each('preferEnvVars', 'no MIKRO_ORM_ variable is read'),
  ...each('compiledFunctions', 'two models can have different entities of one name'),
  ...each('extensions', 'there is no MikroORM instance for them to extend'),
]);

/** Why the option cannot be set, if it cannot. */
export const refusalOf = (key: string): string | undefined =>
  REFUSED.has(key) ? `cannot be set, because ${REFUSED.get(key)}` : undefined;

/** Values that change nothing, and so are accepted. MikroORM's `defineConfig` adds the driver. */
function changesNothing(key: string, value: unknown): boolean {
  if (key === 'driver') return typeof value === 'function' && value.name === 'PostgreSqlDriver';
  return value === undefined;
}

/** Returns the options to pass to MikroORM, and reports each one that is refused or unknown. */
export function checkOrmOptions(given: object, report: ReportProblem): OrmOptions {
  const accepted: [string, unknown][] = [];
  for (const [key, value] of Object.entries(given) as [string, unknown][]) {
    if (changesNothing(key, value)) continue;
    const refusal = refusalOf(key);
    if ((ACCEPTED as readonly string[]).includes(key)) {
      accepted.push([key, value]);
    } else if (refusal) {
      report(['orm', key], refusal);
    } else {
      const meant = didYouMean(key, [...ACCEPTED]);
      report(
        ['orm', key],
        `is not an option of MikroORM${meant ? `; did you mean "${meant}"?` : ''}`,
      );
    }
  }
  return Object.fromEntries(accepted);
}
