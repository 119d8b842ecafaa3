import { writeFile } from 'node:fs/promises';

const [LABEL, BAR, ROW] = [190, 440, 22];

/** One panel of bars per comparison, each on its own scale. */
export async function writeChart(path, results) {
  const parts = [];
  let y = 0;
  for (const { title, rows } of results) {
    const most = Math.max(...rows.map(({ perSecond }) => perSecond));
    parts.push(
      `<text x="16" y="${(y += 32)}" font-weight="600">${title}, requests a second</text>`,
    );
    for (const { name, perSecond } of rows) {
      const width = Math.round((perSecond / most) * BAR);
      const fill = name.startsWith('Leasehold') ? '#2563eb' : '#94a3b8';
      y += ROW;
      parts.push(
        `<text x="${LABEL - 8}" y="${y}" text-anchor="end">${name}</text>`,
        `<rect x="${LABEL}" y="${y - 13}" width="${width}" height="17" rx="2" fill="${fill}"/>`,
        `<text x="${LABEL + width + 6}" y="${y}">${perSecond.toLocaleString('en')}</text>`,
      );
    }
  }
  const size = `width="${LABEL + BAR + 70}" height="${y + 20}"`;
  await writeFile(
    path,
    `<svg xmlns="http://www.w3.org/2000/svg" ${size} font-family="sans-serif" font-size="13" fill="#0f172a">\n` +
      `<rect ${size} fill="#fff"/>\n${parts.join('\n')}\n</svg>\n`,
  );
}
