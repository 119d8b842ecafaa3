import type { Readable } from 'node:stream';
import { LeaseholdError } from '../../errors.ts';
import type { ArchiveStore, ChunkAddress } from '../../registry/archive-store.ts';
import { countRows, type RowStream } from '../../storage/copy/row-streams.ts';
import { readFrames, decompress } from './frames.ts';
import { badArchive, parseManifest, tablesIn, type Manifest } from './manifest.ts';

const MAX_ARCHIVE_BYTES = 64 * 2 ** 30;

/** Verifies an archive, and keeps it in the registry's database, where any instance can read it. */
export async function stageArchive(
  archives: ArchiveStore,
  input: Readable,
): Promise<{ archiveId: string; manifest: Manifest }> {
  const archiveId = await archives.create();
  try {
    const manifest = await storeChunks(archives, archiveId, input);
    await archives.setManifest(archiveId, JSON.stringify(manifest));
    return { archiveId, manifest };
  } catch (error) {
    await archives.discard(archiveId).catch(() => {});
    throw error;
  }
}

/** Stores the archive's rows, still compressed, and checks their counts against its manifest. */
async function storeChunks(archives: ArchiveStore, id: string, input: Readable): Promise<Manifest> {
  const frames = readFrames(input);
  const first = await frames.next();
  if (first.done || first.value.kind !== 'M') throw badArchive('it has no manifest');
  const manifest = parseManifest(await decompress(first.value.content));
  const tables = tablesIn(manifest);
  let next: ChunkAddress = { table: 0, position: 0 };
  let rows = 0;
  let bytes = 0;
  for await (const { kind, content } of frames) {
    bytes += content.length;
    if (bytes > MAX_ARCHIVE_BYTES)
      throw new LeaseholdError('PAYLOAD_TOO_LARGE', 'An archive may have 64 GiB at most.');
    if (kind === 'R' && next.table < tables.length) {
      rows += countRows(await decompress(content));
      await archives.addChunk(id, next, content);
      next.position++;
    } else if (kind === 'T' && rows === tables[next.table]?.rows) {
      next = { table: next.table + 1, position: 0 };
      rows = 0;
    } else throw badArchive('its rows are not those that its manifest lists');
  }
  if (next.table < tables.length) throw badArchive('it lacks a table that its manifest lists');
  return manifest;
}

export async function stagedManifest(archives: ArchiveStore, id: string): Promise<Manifest> {
  const manifest = await archives.manifest(id);
  if (manifest) return JSON.parse(manifest) as Manifest;
  throw new LeaseholdError('NOT_FOUND', 'The archive is no longer there. Upload it again.');
}

/**
 * Yields the rows of one table of a staged archive. `table` is an index into `tablesIn(manifest)`.
 */
export async function* stagedRows(archives: ArchiveStore, id: string, table: number): RowStream {
  for (let position = 0; ; position++) {
    const chunk = await archives.chunk(id, { table, position });
    if (!chunk) return;
    yield await decompress(chunk);
  }
}
