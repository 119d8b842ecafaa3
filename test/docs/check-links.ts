import { existsSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { readPage, root } from './pages.ts';

const LINK = /\]\(<?([^)\s>]+)|^\s*\[[^\]^]+\]:\s*(\S+)|\b(?:href|src)="([^"]+)"/g;

/** The anchors that GitHub gives a page's headings. */
function anchorsOf({ prose }) {
  const anchors = new Set();
  for (const line of prose) {
    const heading = /^#{1,6} +(.*)/.exec(line)?.[1].replace(/\[(.*?)\]\(.*?\)/g, '$1');
    if (heading === undefined) continue;
    const slug = heading
      .trim()
      .toLowerCase()
      .replace(/[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-');
    let anchor = slug;
    for (let n = 1; anchors.has(anchor); n++) anchor = `${slug}-${n}`;
    anchors.add(anchor);
  }
  return anchors;
}

function faultOf(page, link) {
  if (/^([a-z][a-z0-9+.-]*:|\/\/)/i.test(link)) return undefined;
  const [file, anchor] = link.split('#').map(decodeURIComponent);
  const path = file.startsWith('/') ? file : join(dirname(page.path), file);
  if (file && !existsSync(join(root, path))) return 'leads to no file';
  if (!anchor || (file && !file.endsWith('.md'))) return undefined;
  return anchorsOf(file ? readPage(path) : page).has(anchor) ? undefined : 'leads to no heading';
}

export const checkLinks = (page) =>
  page.prose.flatMap((line, index) =>
    [...line.replace(/`[^`]*`/g, '').matchAll(LINK)].flatMap((match) => {
      const link = match[1] ?? match[2] ?? match[3];
      const fault = faultOf(page, link);
      return fault ? [`${page.path}:${index + 1}: ${link} ${fault}`] : [];
    }),
  );
