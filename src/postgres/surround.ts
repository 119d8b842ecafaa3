import { LRUCache } from 'lru-cache';
import { bindingFor, lightBindingFor } from './binding.ts';
import type { BoundConnection } from './bound-connection.ts';
import type { PlacementAccess } from './placement-access.ts';
import { ASSERT_UNWRITTEN, LIGHT_SCRUB, scrubFor, timingScrubFor } from './scrub.ts';
import type { SearchViews } from './search-views.ts';
import type { Statement } from './statement.ts';

/** A statement, with the savepoint commands and variables that are sent before and after it. */
export interface TransactionStep {
  readonly before: readonly Statement[];
  readonly statement: Statement;
  readonly after: readonly Statement[];
  /** Whether it wants the other schema first than the context that began its transaction. */
  readonly switchesSchema?: boolean;
}

/**
 * For a tenant of adopted tables, adds the search path that the step wants and what follows each of
 * its statements. Also gives the search views that go with that path.
 */
export function completeStep(
  { placement, adopted }: BoundConnection,
  step: TransactionStep,
): { step: TransactionStep; searchViews: SearchViews | undefined } {
  if (!adopted) return { step, searchViews: placement.searchViews };
  const { afterEach, setSearchPath: switchBack } = adopted.binding;
  const other = step.switchesSchema ? placement.adoption?.other : undefined;
  const switchOver = other?.adoption?.binding?.setSearchPath;
  const before = switchOver ? [...step.before, switchOver] : step.before;
  const after = [...afterEach, ...(switchOver ? [switchBack] : []), ...step.after];
  return { step: { ...step, before, after }, searchViews: (other ?? placement).searchViews };
}

/** How the first step on a borrowed connection is sent. */
export type Manner =
  /** It is a transaction of its own. */
  | 'alone'
  /** The same, for a read that may have run before. It is rolled back, and fails if it writes. */
  | 'undone'
  /** The same, in a pipeline. It fails if it writes. */
  | 'pipelined'
  /** It follows this `begin`, and the transaction stays open. */
  | Statement;

const MAX_CACHED_TEXTS = 500;

const BEGIN: Statement = { text: 'begin', prepare: true };
export const COMMIT: Statement = { text: 'commit', prepare: true };
export const ROLLBACK: Statement = { text: 'rollback' };

/** Whether the statement is of the kind that is pipelined once it has been quick. */
export const isPreparedRead = ({ prepare, plainRead }: Statement): boolean =>
  !!prepare && !!plainRead;

/** The statements that are sent before and after the first statement on a borrowed connection. */
interface Surroundings {
  readonly head: readonly Statement[];
  readonly tail: readonly Statement[];
  /** Whether `head` has the light binding. If that fails, the full one may still succeed. */
  readonly isLight?: boolean | undefined;
}

export function surround(
  { loan, placement, adopted, timeoutMs, readOnly, checksServer }: BoundConnection,
  tenantKey: string,
  { before, statement, after }: TransactionStep,
  manner: Manner,
): Surroundings {
  const { connection } = loan;
  const isLight =
    (manner === 'alone' || manner === 'pipelined') &&
    !connection.proxied &&
    placement.triesLightBinding &&
    statement.plainRead;
  const head = isLight
    ? lightBindingFor(placement, tenantKey, timeoutMs, readOnly, checksServer)
    : [bindingFor(placement, tenantKey, timeoutMs, readOnly, checksServer)];
  if (adopted) head.push(adopted.binding.statementFor(adopted.key));
  head.push(...before);
  if (isLight && connection.isNew)
    return { head: [BEGIN, ...head], tail: [...after, ...LIGHT_SCRUB, COMMIT], isLight };
  if (typeof manner === 'object') return { head: [manner, ...head], tail: after };
  if (manner === 'undone')
    return {
      head: [BEGIN, ...head],
      tail: [...after, ASSERT_UNWRITTEN, ROLLBACK, scrubFor(placement)],
    };
  // An error skips the scrub, which is then sent separately. An explicit transaction keeps the
  // pooler from passing the server connection on in between. It also keeps a procedure in a
  // script from committing, after which the rest of the script would run unbound.
  if (connection.proxied || statement.parts)
    return { head: [BEGIN, ...head], tail: [...after, scrubFor(placement), COMMIT] };
  const { readTimes } = placement;
  if (!readTimes || connection.isNew || !isPreparedRead(statement))
    return { head, tail: [...after, scrubFor(placement)], isLight };
  const writes = manner === 'pipelined' ? 'refused' : 'reported';
  const tail = timingScrubFor(placement, writes, (ms, hasWritten) => {
    if (hasWritten) readTimes.recordUnfit(statement.text, tenantKey);
    else readTimes.record(statement.text, tenantKey, ms);
  });
  return { head, tail: [...after, ...tail], isLight };
}

/** Each text with its latest suffix. A string that is used again is much quicker to look up. */
const lastJoined = new LRUCache<string, { suffix: string; text: string }>({
  max: MAX_CACHED_TEXTS,
});

/** The statement as it is sent to a placement. `text` is its own, or else that on search views. */
export function asSentTo(
  { statementSuffix }: PlacementAccess,
  statement: Statement,
  text: string,
): Statement {
  const { values, prepare } = statement;
  if (!prepare) return { ...statement, text };
  let joined = lastJoined.get(text);
  if (joined?.suffix !== statementSuffix) {
    joined = { suffix: statementSuffix, text: text + statementSuffix };
    lastJoined.set(text, joined);
  }
  return { text: joined.text, values, prepare, replannable: true };
}
