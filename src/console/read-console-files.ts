import { readdir, readFile } from 'node:fs/promises';
import { extname, join } from 'node:path';

const FOLDER = join(import.meta.dirname, 'public');

const CONTENT_TYPES: Record<string, string> = {
  '.html': 'text/html; charset=utf-8',
  '.css': 'text/css; charset=utf-8',
  '.js': 'text/javascript; charset=utf-8',
  '.svg': 'image/svg+xml',
};

const HEADERS = {
  'content-security-policy': [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    // Requiring Trusted Types and allowing no policy stops scripts from turning strings into HTML.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
  ].join('; '),
  'cache-control': 'no-cache',
  'referrer-policy': 'no-referrer',
  'x-content-type-options': 'nosniff',
};

export interface ConsoleFile {
  headers: Record<string, string>;
  content: Buffer;
}

/**
 * Reads all of the console's files into a map by file name. Requests are served from the map, so no
 * part of a URL is ever used as a file path.
 */
export async function readConsoleFiles(): Promise<Map<string, ConsoleFile>> {
  const files = new Map<string, ConsoleFile>();
  for (const name of await readdir(FOLDER)) {
    const type = CONTENT_TYPES[extname(name)];
    if (!type) continue;
    const headers = { ...HEADERS, 'content-type': type };
    files.set(name, { headers, content: await readFile(join(FOLDER, name)) });
  }
  return files;
}
