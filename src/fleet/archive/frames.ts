import { createHash } from 'node:crypto';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import { badArchive } from './manifest.ts';

/*
 * An archive is a first line with the format's version, followed by frames. A frame has one byte
 * for its kind, four for the length of its content, and then the content. The last frame holds the
 * SHA-256 of all the bytes before its content.
 */

const SIGNATURE = 'leasehold archive ';
const VERSION = 1;
const FIRST_LINE = Buffer.from(`${SIGNATURE}${VERSION}\n`);
const HEADER_BYTES = 5;
const SHA256_BYTES = 32;
/** The limit on a frame's content, both compressed and uncompressed. */
const MAX_FRAME_BYTES = 8 * 2 ** 20;
const CHUNK_BYTES = 256 * 2 ** 10;

export interface Frame {
  /** `M` is the manifest, `R` a chunk of rows, and `T` the end of a table. */
  kind: 'M' | 'R' | 'T';
  content: Buffer;
}

const END = 'E';

export async function compress(content: Buffer): Promise<Buffer> {
  if (content.length > MAX_FRAME_BYTES) throw badArchive('its manifest is larger than 8 MiB');
  return promisify(gzip)(content, { level: 3 });
}

export function decompress(content: Buffer): Promise<Buffer> {
  return promisify(gunzip)(content, { maxOutputLength: MAX_FRAME_BYTES }).catch(() => {
    throw badArchive('it is damaged or was altered');
  });
}

/** Turns one table's rows into frames, followed by an end-of-table frame. A row may span frames. */
export async function* rowFrames(rows: AsyncIterable<Buffer>): AsyncGenerator<Frame> {
  const reader = new ByteReader(rows);
  while (true) {
    const chunk = await reader.read(CHUNK_BYTES);
    if (chunk.length === 0) break;
    yield { kind: 'R', content: await compress(chunk) };
  }
  yield { kind: 'T', content: Buffer.alloc(0) };
}

function headerOf(kind: string, length: number): Buffer {
  const header = Buffer.alloc(HEADER_BYTES, kind);
  header.writeUInt32BE(length, 1);
  return header;
}

/** Yields the bytes of an archive that holds these frames. */
export async function* writeFrames(frames: AsyncIterable<Frame>): AsyncGenerator<Buffer> {
  const hash = createHash('sha256');
  const hashed = (bytes: Buffer): Buffer => {
    hash.update(bytes);
    return bytes;
  };
  yield hashed(FIRST_LINE);
  for await (const { kind, content } of frames)
    yield hashed(Buffer.concat([headerOf(kind, content.length), content]));
  yield Buffer.concat([hashed(headerOf(END, SHA256_BYTES)), hash.digest()]);
}

/**
 * Yields the frames of an archive. The checksum comes last, so no frame can be trusted until the
 * iteration has ended without an error.
 */
export async function* readFrames(input: AsyncIterable<Buffer>): AsyncGenerator<Frame> {
  const reader = new ByteReader(input);
  const hash = createHash('sha256');
  const readExactly = async (length: number): Promise<Buffer> => {
    const bytes = await reader.read(length);
    if (bytes.length < length) throw badArchive('it is cut short');
    hash.update(bytes);
    return bytes;
  };
  const first = await reader.read(FIRST_LINE.length);
  if (!first.toString().startsWith(SIGNATURE)) throw badArchive('it is not a Leasehold archive');
  if (!first.equals(FIRST_LINE)) throw badArchive(`this Leasehold reads only format ${VERSION}`);
  hash.update(first);
  for (;;) {
    const header = await readExactly(HEADER_BYTES);
    const kind = header.toString('latin1', 0, 1);
    const length = header.readUInt32BE(1);
    if (length > MAX_FRAME_BYTES) break;
    if (kind === 'M' || kind === 'R' || kind === 'T') {
      yield { kind, content: await readExactly(length) };
      continue;
    }
    if (kind !== END) break;
    const expected = hash.copy().digest();
    if (!expected.equals(await readExactly(length))) break;
    const trailing = await reader.read(1);
    if (trailing.length === 0) return;
    break;
  }
  throw badArchive('it is damaged or was altered');
}

/** Reads a given number of bytes at a time from a stream of buffers of any size. */
class ByteReader {
  readonly #source: AsyncIterator<Buffer>;
  #rest: Buffer = Buffer.alloc(0);

  constructor(source: AsyncIterable<Buffer>) {
    this.#source = source[Symbol.asyncIterator]();
  }

  /** Returns fewer than `length` bytes only at the end of the stream. */
  async read(length: number): Promise<Buffer> {
    const parts = [this.#rest];
    let size = this.#rest.length;
    while (size < length) {
      const next = await this.#source.next();
      if (next.done) break;
      parts.push(next.value);
      size += next.value.length;
    }
    const all = parts.length > 1 ? Buffer.concat(parts) : this.#rest;
    this.#rest = all.subarray(length);
    return all.subarray(0, length);
  }
}
