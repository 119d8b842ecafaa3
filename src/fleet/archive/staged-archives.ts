import { randomUUID } from 'node:crypto';
import type { Readable } from 'node:stream';
import { LeaseholdError } from '../../errors.ts';
import { upgradeFormat } from '../../postgres/upgrade-format.ts';
import { countRows, type RowStream } from '../../storage/copy/rows.ts';
import type { Runtime } from '../../runtime.ts';
import { readFrames, unpack } from './frames.ts';
import { badArchive, parseManifest, tablesIn, type Manifest } from './manifest.ts';

const MAX_ARCHIVE_BYTES = 64 * 2 ** 30;
/** What a killed upload or import has left goes with the first upload after this long. */
const KEPT_FOR = '7 days';

const FORMATS = [
  `create table leasehold_archives.archives (
    id uuid primary key,
    -- Null until the whole archive has been verified.
    manifest text,
    created_at timestamptz not null default now()
  );
  create table leasehold_archives.chunks (
    archive uuid references leasehold_archives.archives,
    table_number integer,
    position integer,
    content bytea not null,
    primary key (archive, table_number, position)
  );
  alter table leasehold_archives.chunks alter content set storage external`,
];

/** Verifies an archive, and keeps it in the registry's database, where any instance can read it. */
export async function stageArchive(
  runtime: Runtime,
  input: Readable,
): Promise<{ archiveId: string; manifest: Manifest }> {
  const { control } = runtime;
  await control.transaction((_, client) => upgradeFormat(client, 'leasehold_archives', FORMATS));
  const expired = await control.query<{ id: string }>(
    `select id from leasehold_archives.archives where created_at < now() - interval '${KEPT_FOR}'`,
  );
  for (const { id } of expired) await discardArchive(runtime, id);
  const archiveId = randomUUID();
  await control.query('insert into leasehold_archives.archives (id) values ($1)', [archiveId]);
  try {
    const manifest = await storeChunks(runtime, archiveId, input);
    await control.query('update leasehold_archives.archives set manifest = $2 where id = $1', [
      archiveId,
      JSON.stringify(manifest),
    ]);
    return { archiveId, manifest };
  } catch (error) {
    await discardArchive(runtime, archiveId).catch(() => {});
    throw error;
  }
}

async function storeChunks({ control }: Runtime, id: string, input: Readable): Promise<Manifest> {
  const frames = readFrames(input);
  const first = await frames.next();
  if (first.done || first.value.kind !== 'M') throw badArchive('it has no manifest');
  const manifest = parseManifest(await unpack(first.value.content));
  const tables = tablesIn(manifest);
  let [number, position, rows, bytes] = [0, 0, 0, 0];
  for await (const { kind, content } of frames) {
    if ((bytes += content.length) > MAX_ARCHIVE_BYTES)
      throw new LeaseholdError('PAYLOAD_TOO_LARGE', 'An archive may have 64 GiB at most.');
    if (kind === 'R' && number < tables.length) {
      rows += countRows(await unpack(content));
      await control.query('insert into leasehold_archives.chunks values ($1, $2, $3, $4)', [
        id,
        number,
        position++,
        content,
      ]);
    } else if (kind === 'T' && rows === tables[number]?.rows) {
      [number, position, rows] = [number + 1, 0, 0];
    } else throw badArchive('its rows are not those that its manifest lists');
  }
  if (number < tables.length) throw badArchive('it lacks a table that its manifest lists');
  return manifest;
}

export async function stagedManifest({ control }: Runtime, id: string): Promise<Manifest> {
  const [row] = await control.query<{ manifest: string | null }>(
    'select manifest from leasehold_archives.archives where id = $1',
    [id],
  );
  if (row?.manifest) return JSON.parse(row.manifest) as Manifest;
  throw new LeaseholdError('NOT_FOUND', 'The archive is no longer there. Upload it again.');
}

export async function* stagedRows({ control }: Runtime, id: string, table: number): RowStream {
  for (let position = 0; ; position++) {
    const [chunk] = await control.query<{ content: Buffer }>(
      'select content from leasehold_archives.chunks where archive = $1 and table_number = $2 and position = $3',
      [id, table, position],
    );
    if (!chunk) return;
    yield await unpack(chunk.content);
  }
}

/** Removes a staged archive, if it is there. */
export async function discardArchive({ control }: Runtime, archiveId: string): Promise<void> {
  await control.query('update leasehold_archives.archives set manifest = null where id = $1', [
    archiveId,
  ]);
  // In portions, because the registry's statements have a time limit.
  const portion = `delete from leasehold_archives.chunks where ctid = any (array(
    select ctid from leasehold_archives.chunks where archive = $1 limit 500)) returning 1`;
  while ((await control.query(portion, [archiveId])).length > 0);
  await control.query('delete from leasehold_archives.archives where id = $1', [archiveId]);
}
