import { formatList } from '../format-list.ts';
import type { Query } from '../postgres/query.ts';
import { readCascadeTriggers, vouchRemedy } from '../storage/search/cascade-triggers.ts';
import type { Advice } from './report.ts';

/** For shared tables: names the triggers that PostgreSQL may run without any policy. */
export async function checkCascadeTriggers(query: Query, schema: string): Promise<Advice[]> {
  const triggers = await readCascadeTriggers(query, schema);
  return triggers
    .filter(({ reachesUnguarded }) => reachesUnguarded.length > 0)
    .map(({ name, reachesUnguarded }) => ({
      problem: `When a foreign key's cascade fires the trigger ${name}, no policy applies, so it may reach other tenants' rows in ${formatList(reachesUnguarded)}.`,
      remedy: vouchRemedy([name]),
    }));
}
