import { formatList } from '../format-list.ts';
import type { Query } from '../postgres/query.ts';
import { readCascadeTriggers } from '../storage/search/cascade-triggers.ts';
import type { Advice } from './report.ts';

/** For shared tables: names the triggers that PostgreSQL may run without any policy. */
export async function checkCascadeTriggers(query: Query, schema: string): Promise<Advice[]> {
  const triggers = await readCascadeTriggers(query, schema);
  return triggers
    .filter(({ before }) => before)
    .map(({ name, reaches }) => ({
      problem: `When a foreign key's cascade fires the BEFORE trigger ${name}, no policy applies, and it may reach other tenants' rows in ${formatList(reaches)}.`,
      remedy: "Limit the statements of its functions to the row's tenant_id.",
    }));
}
