import { LeaseholdError, messageOf } from '../../../errors.ts';
import { formatList } from '../../../format-list.ts';
import { OWN_PREFIX } from '../../../storage/generated-names.ts';

/** A database that could not be read. Null stands for the one in the server's URL, and all the rest. */
export interface SearchGap {
  server: string;
  database: string | null;
  cause: unknown;
}

export const describeGaps = (gaps: readonly SearchGap[]): string =>
  formatList(
    gaps.map(
      ({ server, database, cause }) => `${database ?? `server ${server}`} (${messageOf(cause)})`,
    ),
  );

/** Moves and private databases use only the database in a server's URL, and those that Leasehold names. */
export const mayHideMovedCopy = ({ database }: SearchGap): boolean =>
  database?.startsWith(OWN_PREFIX) ?? true;

/** Throws if there are any, so that data which is out of reach is not taken to be absent. */
export function refuseIfUnsearched(id: string, gaps: readonly SearchGap[]): void {
  if (gaps.length === 0) return;
  throw new LeaseholdError(
    'TENANT_UNAVAILABLE',
    `Data of tenant ${id} may be in what could not be searched: ${describeGaps(gaps)}. Try again once that can be reached.`,
  );
}
