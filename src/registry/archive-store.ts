import { randomUUID } from 'node:crypto';
import { upgradeFormat } from '../postgres/upgrade-format.ts';
import type { RegistryDatabase } from './registry-database.ts';

/**
 * An archive that an interrupted upload or import left behind is deleted by the first upload after
 * this long.
 */
const RETENTION = '7 days';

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

/**
 * The registry's statements have a time limit, so an archive is deleted this many chunks at a time.
 */
const CHUNKS_PER_DELETE = 500;

/**
 * Where a chunk belongs: the number of its table in the manifest, and its position in that table.
 */
export interface ChunkAddress {
  table: number;
  position: number;
}

/** Keeps uploaded archives in the registry's database, so that any instance can import them. */
export class ArchiveStore {
  readonly #database: RegistryDatabase;

  constructor(database: RegistryDatabase) {
    this.#database = database;
  }

  /** Adds an empty archive and returns its id. Archives that have expired are deleted first. */
  async create(): Promise<string> {
    await this.#database.transaction((_, client) =>
      upgradeFormat(client, 'leasehold_archives', FORMATS),
    );
    const expired = await this.#database.query<{ id: string }>(
      `select id from leasehold_archives.archives where created_at < now() - interval '${RETENTION}'`,
    );
    for (const { id } of expired) await this.discard(id);
    const id = randomUUID();
    await this.#database.query('insert into leasehold_archives.archives (id) values ($1)', [id]);
    return id;
  }

  async addChunk(id: string, { table, position }: ChunkAddress, content: Buffer): Promise<void> {
    const text = 'insert into leasehold_archives.chunks values ($1, $2, $3, $4)';
    await this.#database.query(text, [id, table, position, content]);
  }

  async chunk(id: string, { table, position }: ChunkAddress): Promise<Buffer | undefined> {
    const [chunk] = await this.#database.query<{ content: Buffer }>(
      'select content from leasehold_archives.chunks where archive = $1 and table_number = $2 and position = $3',
      [id, table, position],
    );
    return chunk?.content;
  }

  /** Stores or clears the manifest. An archive counts as complete only while it has one. */
  async setManifest(id: string, manifest: string | null): Promise<void> {
    const text = 'update leasehold_archives.archives set manifest = $2 where id = $1';
    await this.#database.query(text, [id, manifest]);
  }

  /** The archive's manifest, or undefined if the archive is incomplete or does not exist. */
  async manifest(id: string): Promise<string | undefined> {
    const [row] = await this.#database.query<{ manifest: string | null }>(
      'select manifest from leasehold_archives.archives where id = $1',
      [id],
    );
    return row?.manifest ?? undefined;
  }

  /** Deletes an archive, if it exists. */
  async discard(id: string): Promise<void> {
    await this.setManifest(id, null);
    const deleteSome = `delete from leasehold_archives.chunks where ctid = any (array(
      select ctid from leasehold_archives.chunks where archive = $1 limit ${CHUNKS_PER_DELETE})) returning 1`;
    let deleted: unknown[];
    do {
      deleted = await this.#database.query(deleteSome, [id]);
    } while (deleted.length > 0);
    await this.#database.query('delete from leasehold_archives.archives where id = $1', [id]);
  }
}
