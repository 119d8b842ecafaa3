import { globSync, readFileSync } from 'node:fs';
import { join } from 'node:path';

export const root = join(import.meta.dirname, '../..');

/**
 * Splits Markdown into `prose`, its lines with those of fenced blocks left empty, and `blocks`, in
 * which `line` is the page's number for the first line of `code`.
 */
export function parsePage(path, text) {
  const blocks = [];
  let open;
  const prose = text.split(/\r?\n/).map((content, index) => {
    const [, indent, fence, language] = /^(\s*)(`{3,}|~{3,})\s*([^\s`]*)[^`]*$/.exec(content) ?? [];
    if (!open && !fence) return content;
    if (!open) blocks.push((open = { language, line: index + 2, code: [], indent, fence }));
    else if (fence?.startsWith(open.fence) && !language) open = undefined;
    else open.code.push(content.replace(open.indent, ''));
    return '';
  });
  return { path, prose, blocks };
}

export const readPage = (path) => parsePage(path, readFileSync(join(root, path), 'utf8'));

export const readManual = () =>
  globSync(['README.md', 'CONTRIBUTING.md', 'docs/**/*.md'], { cwd: root }).sort().map(readPage);
