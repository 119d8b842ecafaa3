import { pipeline } from 'node:stream/promises';
import { from as copyFrom, to as copyTo } from 'pg-copy-streams';
import type { CopySession } from './copy-session.ts';
import { copiedValues, fromTenantRows, type Table } from './tables.ts';

const NEWLINE = 0x0a;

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

/** Passes the stream on, and calls `arrived` with the number of rows in each chunk. */
export async function* reportRowCounts(
  rows: RowStream,
  arrived: (rows: number) => void,
): RowStream {
  for await (const chunk of rows) {
    arrived(countRows(chunk));
    yield chunk;
  }
}

/** COPY's text format escapes newlines in values, so each newline ends one row. */
export function countRows(chunk: Buffer): number {
  let count = 0;
  let at = chunk.indexOf(NEWLINE);
  while (at >= 0) {
    count++;
    at = chunk.indexOf(NEWLINE, at + 1);
  }
  return count;
}
