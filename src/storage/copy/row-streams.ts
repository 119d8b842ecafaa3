import { pipeline } from 'node:stream/promises';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import type { CopySession } from './copy-session.ts';
import { copiedValues, fromTenantRows, type Table } from './tables.ts';

/** Rows in the text format of COPY. */
export type RowStream = AsyncIterable<Buffer>;

export const copyOut = ({ client }: CopySession, select: string): RowStream =>
  client.copy(copyTo(`copy (${select}) to stdout`));

export async function copyIn(
  { client }: CopySession,
  into: string,
  rows: RowStream,
): Promise<number> {
  const sink = client.copy(copyFrom(`copy ${into} from stdin`));
  await pipeline(rows, sink);
  return sink.rowCount;
}

export const readRows = (session: CopySession, table: Table): RowStream =>
  copyOut(session, `select ${copiedValues(table).join()} ${fromTenantRows(session, table)}`);

export async function* reportRowCounts(
  rows: RowStream,
  arrived: (rows: number) => void,
): RowStream {
  for await (const chunk of rows) {
    arrived(countRows(chunk));
    yield chunk;
  }
}

export function countRows(chunk: Buffer): number {
  let count = 0;
  for (let at = -1; (at = chunk.indexOf(10, at + 1)) >= 0;) count++;
  return count;
}
