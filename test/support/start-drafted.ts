import { draftMigration } from '../../src/drafting/draft-migration.ts';
import { startApp } from './app.ts';
import { sharedClusterUrl } from './postgres.ts';

/** Starts Leasehold with one module, whose migration is drafted from its entities. */
export async function startDrafted(t, module, config = {}) {
  const options = { url: await sharedClusterUrl(), orm: config.orm };
  const drafted = { name: 'library', ...module };
  drafted.migrations = [await draftMigration([drafted], drafted.name, 'first', options)];
  return { ...(await startApp(t, { modules: [drafted], ...config })), module: drafted };
}
