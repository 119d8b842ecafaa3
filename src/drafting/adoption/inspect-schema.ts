import type { Settings } from '../../config/settings.ts';
import { didYouMean } from '../../config/validate/did-you-mean.ts';
import { withReadOnlyConnection } from '../../doctor/with-read-only-connection.ts';
import { LeaseholdError } from '../../errors.ts';
import { DEFAULT_ADOPTED_SCHEMA } from '../../modules/adopts.ts';
import { checkModules } from '../../modules/check-modules.ts';
import { HostConnector } from '../../postgres/host-connector.ts';
import type { Query } from '../../postgres/query.ts';
import { readRelations } from '../../storage/adopt/read-relations.ts';
import { chooseTenancy } from './choose-tenancy.ts';
import { findNullRows } from './find-null-rows.ts';
import { generateEntities } from './generate-entities.ts';
import { guessMap, summarizeMap, type MapSummary } from './guess-map.ts';
import { moduleSource } from './module-source.ts';

const DEFAULT_MODULE_NAME = 'app';

export interface InspectOptions {
  /** Default `public`. */
  schema?: string;
  /** Default: a guess. */
  tenantsTable?: string;
  /** The server whose `url` names the database. Default: the first. */
  server?: string;
  /** The module's name. Default `app`. */
  name?: string;
}

export interface Inspection {
  summary: MapSummary;
  /** The module's file, as JavaScript that is also valid TypeScript. */
  source: string;
  /** The tables and views for which no entity could be generated. */
  withoutEntity: string[];
}

/** Drafts the module that adopts a schema's tables. It only reads, and loads no modules. */
export async function inspectSchema(
  settings: Settings,
  options: InspectOptions = {},
): Promise<Inspection> {
  const { schema = DEFAULT_ADOPTED_SCHEMA, name = DEFAULT_MODULE_NAME, server } = options;
  checkModules([{ name }]);
  const { owner } = serverNamed(settings, server);
  const connector = new HostConnector(settings.connections);
  try {
    return await withReadOnlyConnection({ settings, connector }, owner, async (query) => {
      await requireSchema(query, schema);
      const relations = await readRelations(query, schema, 'public');
      const tenancy = chooseTenancy(relations, schema, options.tenantsTable);
      const map = guessMap(tenancy, await findNullRows(query, tenancy));
      const generated = await generateEntities(query, map, settings.orm);
      return {
        summary: summarizeMap(map),
        source: moduleSource(map, generated, { name, server }),
        withoutEntity: generated.skipped.map(({ table }) => table),
      };
    });
  } finally {
    connector.close();
  }
}

function serverNamed({ servers }: Settings, name: string | undefined): Settings['servers'][string] {
  const all = Object.entries(servers);
  const found = all.find(([each]) => name === undefined || each === name);
  if (found) return found[1];
  const names = all.map(([each]) => each).join(', ');
  const message = `The configuration has no server ${name}. Its servers are: ${names}.`;
  throw new LeaseholdError('CONFIG_INVALID', message);
}

async function requireSchema(query: Query, schema: string): Promise<void> {
  const rows = await query<{ name: string }>('select nspname as name from pg_namespace');
  const names = rows.map(({ name }) => name);
  if (names.includes(schema)) return;
  const meant = didYouMean(schema, names);
  const hint = meant ? `Did you mean ${meant}?` : "Check --schema and the server's url.";
  throw new LeaseholdError('CONFIG_INVALID', `The database has no schema ${schema}. ${hint}`);
}
