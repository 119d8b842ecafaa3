import { formatList } from '../format-list.ts';
import type { Query } from '../postgres/query.ts';
import { readCascadeTriggers, vouchRemedy } from '../storage/search/cascade-triggers.ts';
import { isExposedToTriggers, readSearchedTables } from '../storage/search/searched-tables.ts';
import type { Advice } from './report.ts';

/** For shared tables: names the triggers that PostgreSQL may run without any policy. */
export async function checkCascadeTriggers(query: Query, schema: string): Promise<Advice[]> {
  const triggers = await readCascadeTriggers(query, schema);
  if (triggers.length === 0) return [];
  const unguarded = triggers
    .filter(({ reachesUnguarded }) => reachesUnguarded.length > 0)
    .map(({ name, reachesUnguarded }) => ({
      problem: `If a foreign key's cascade fires the trigger ${name}, no policy applies, so it may reach other tenants' rows in ${formatList(reachesUnguarded)}.`,
      remedy: vouchRemedy([name]),
    }));
  const unforced = (await readSearchedTables(query, schema))
    .filter(isExposedToTriggers)
    .map(({ name, cascadeTriggers }) => ({
      problem: `The policy of ${name} does not bind its owner. So from PostgreSQL 18 on, a foreign key's cascade may show other tenants' rows to the trigger ${formatList(cascadeTriggers)}.`,
      remedy: 'Run `leasehold migrate --repair`, which forces the policy.',
    }));
  return [...unguarded, ...unforced];
}
