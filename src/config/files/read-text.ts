import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { buffer } from 'node:stream/consumers';
import type { InputProblem } from '../validate/problems.ts';

const MAX_FILE_MIB = 128;

const REASONS: Record<string, string> = {
  ENOENT: 'does not exist',
  EISDIR: 'is a folder, not a file',
  EACCES: 'cannot be read by this user',
};

/**
 * Reads a text file in UTF-8 or UTF-16, with or without a byte-order mark, and gives its lines
 * `\n` endings. Returns undefined after adding to `problems` if there is no text to go on with.
 */
export async function readText(
  file: string,
  problems: InputProblem[],
): Promise<string | undefined> {
  const refuse = (message: string, line?: number): undefined => {
    problems.push({ file, line, path: '', message });
  };
  const maxBytes = MAX_FILE_MIB * 2 ** 20;
  let bytes: Buffer;
  try {
    // A pipe has no size to ask for, so the read itself stops one byte past the limit.
    bytes = await buffer(createReadStream(file, { end: maxBytes, highWaterMark: 2 ** 20 }));
  } catch (error) {
    const { code = '' } = error as NodeJS.ErrnoException;
    return refuse(REASONS[code] ?? `cannot be read (${code})`);
  }
  if (bytes.length > maxBytes) return refuse(`is larger than the limit of ${MAX_FILE_MIB} MiB`);

  const encoding = encodingOf(bytes);
  const text = new TextDecoder(encoding).decode(bytes).replace(/\r\n?/g, '\n');
  if (text.includes('\0')) return refuse('is not text in UTF-8 or UTF-16; save it as UTF-8');
  if (encoding !== 'utf-8' || !isUtf8(bytes)) {
    text.split('\n').forEach((line, index) => {
      if (!line.includes('\uFFFD')) return;
      refuse(
        `has a character that is not valid ${encoding.toUpperCase()}, and a legacy code page cannot be told from its bytes; save the file as UTF-8`,
        index + 1,
      );
    });
  }
  return text;
}

// These files start with an ASCII character, so a zero byte gives UTF-16 away without a mark.
function encodingOf([first, second]: Buffer): string {
  if ((first === 0xff && second === 0xfe) || second === 0) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || first === 0) return 'utf-16be';
  return 'utf-8';
}
