import { LeaseholdError, messageOf } from '../../../errors.ts';
import { formatList } from '../../../format-list.ts';
import { OWN_PREFIX } from '../../../storage/generated-names.ts';

/** A database that a search could not read. */
export interface SearchGap {
  server: string;
  /**
   * Null for the database in the server's URL. The server's other databases may then be unsearched
   * too.
   */
  database: string | null;
  cause: unknown;
}

export const describeGaps = (gaps: readonly SearchGap[]): string =>
  formatList(
    gaps.map(
      ({ server, database, cause }) => `${database ?? `server ${server}`} (${messageOf(cause)})`,
    ),
  );

/**
 * Whether the unsearched database could hold a moved copy, or be a module's private database. Only
 * the database in a server's URL and the databases that Leasehold named can.
 */
export const mayHideMovedCopy = ({ database }: SearchGap): boolean =>
  database?.startsWith(OWN_PREFIX) ?? true;

/** Throws if there are any gaps, so that unreachable data is not mistaken for missing data. */
export function refuseIfUnsearched(id: string, gaps: readonly SearchGap[]): void {
  if (gaps.length === 0) return;
  throw new LeaseholdError(
    'TENANT_UNAVAILABLE',
    `Data of tenant ${id} may be in databases that could not be searched: ${describeGaps(gaps)}. Try again once they can be reached.`,
  );
}
