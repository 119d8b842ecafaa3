import type { Query } from '../postgres/query.ts';
import type { Placement } from '../registry/records.ts';
import {
  describeUnusableIndexes,
  nameIndexes,
} from '../storage/search/describe-unusable-indexes.ts';
import { readSearchedTables } from '../storage/search/searched-tables.ts';
import { hasCurrentSearchView } from '../storage/search/update-search-views.ts';
import type { Advice } from './report.ts';

/** Names the indexes of a placement that requests cannot use, because of row-level security. */
export async function checkIndexes(
  query: Query,
  { schema, mode }: Placement,
  login: string,
  hasOldInstances: () => Promise<boolean>,
): Promise<Advice[]> {
  const notes: Advice[] = [];
  for (const table of await readSearchedTables(query, schema ?? '')) {
    const byDesign = describeUnusableIndexes(table, mode === 'shared');
    if (byDesign) notes.push(byDesign);
    else if (
      table.blockedIndexes.length > 0 &&
      !(await hasCurrentSearchView(query, table, login))
    ) {
      notes.push({
        problem: `Requests cannot search with ${nameIndexes(table)}, because its search view is missing or out of date.`,
        remedy: (await hasOldInstances())
          ? 'Stop the instances of release 0.1.0, which would refuse to serve the table. The view is then made within half a minute.'
          : 'Run `leasehold migrate --repair`.',
      });
    }
  }
  return notes;
}
