import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import type { InputProblem } from '../validate/problems.ts';

const MIB = 2 ** 20;
const MAX_FILE_MIB = 128;

const READ_ERROR_MESSAGES: Record<string, string> = {
  ENOENT: 'does not exist',
  EISDIR: 'is a folder, not a file',
  EACCES: 'cannot be read by this user',
};

/**
 * Reads a text file in UTF-8 or UTF-16, with or without a byte-order mark, and converts its line
 * endings to `\n`. Adds any errors to `problems`, and returns undefined if the file cannot be read
 * as text at all.
 */
export async function readText(
  file: string,
  problems: InputProblem[],
): Promise<string | undefined> {
  const refuse = (message: string, line?: number): undefined => {
    problems.push({ file, line, path: '', message });
  };
  const maxBytes = MAX_FILE_MIB * MIB;
  let bytes: Buffer;
  try {
    // The file may be a pipe, whose size is unknown, so read at most one byte past the limit.
    bytes = await buffer(createReadStream(file, { end: maxBytes, highWaterMark: MIB }));
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    return refuse(READ_ERROR_MESSAGES[code] ?? `cannot be read (${code})`);
  }
  if (bytes.length > maxBytes) return refuse(`is larger than the limit of ${MAX_FILE_MIB} MiB`);

  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n');
  if (text.includes('\0')) return refuse('is not text in UTF-8 or UTF-16; save it as UTF-8');
  if (encoding !== 'utf-8' || !isUtf8(bytes)) {
    text.split('\n').forEach((line, index) => {
      if (!line.includes('\uFFFD')) return;
      refuse(
        `has a character that is not valid ${encoding.toUpperCase()}, and a legacy code page cannot be detected reliably; save the file as UTF-8`,
        index + 1,
      );
    });
  }
  return text;
}

// Detects UTF-16 by its byte-order mark or, without one, by a zero in the first two bytes. That
// works because these files start with an ASCII character.
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}
