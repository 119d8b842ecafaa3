import type { GeneratedEntities } from './generate-entities.ts';
import { isDecided } from './guess.ts';
import type { GuessedMap } from './guess-map.ts';
import { comment, field, literal, visibleCode } from './source-text.ts';

export interface ModuleNames {
  name: string;
  /** Left out of the module if it is undefined. */
  server?: string | undefined;
}

const IN_ADOPTS = ' '.repeat(4);
const IN_TABLES = ' '.repeat(6);

/** The module's file. It has no type annotations, and so is both JavaScript and TypeScript. */
export function moduleSource(
  map: GuessedMap,
  generated: GeneratedEntities,
  { name, server }: ModuleNames,
): string {
  const { entities } = generated;
  const { table, key, reason } = map.tenants;
  const lines = [
    ...comment(
      'Drafted by `leasehold adopt inspect`, and yours to edit. The map at the end of this file decides which rows a tenant can use, so read each guess. Then run `leasehold adopt check`.',
    ),
    ...(entities.length > 0 ? ["import { defineEntity, p } from '@mikro-orm/core';"] : []),
    "import { defineModule } from 'leasehold';",
    '',
    ...entityLines(generated),
    'export default defineModule({',
    `  ${field('name', name)},`,
    '  entities: [',
    ...entities.map((entity) => `    ${entity.name},`),
    '  ],',
    '  adopts: {',
    `    ${field('schema', map.schema)},`,
    ...(server === undefined ? [] : [`    ${field('server', server)},`]),
    ...comment(`Each row of ${table.name} is a tenant. ${reason}`, IN_ADOPTS),
    `    ${field('tenants', { table: table.name, key })},`,
    '    tables: {',
    ...decidedLines(map),
    ...undecidedLines(map),
    '    },',
    ...searchLines(map),
    '  },',
    '});',
  ];
  return `${lines.join('\n')}\n`;
}

function entityLines({ entities, skipped }: GeneratedEntities): string[] {
  const intro = comment(
    "A tenant column has defaultRaw, so that em.create does not ask for it. After `leasehold adopt apply`, the database fills in the tenant's key.",
  );
  const declarations = entities.flatMap(({ source, notes }) => [
    ...notes.flatMap((note) => comment(note)),
    visibleCode(source),
    '',
  ]);
  const missing = skipped.flatMap(({ table, reason }) =>
    comment(`There is no entity for ${table}, because ${reason}.`),
  );
  return [
    ...(entities.length > 0 ? [...intro, '', ...declarations] : []),
    ...(missing.length > 0 ? [...missing, ''] : []),
  ];
}

function decidedLines({ tables }: GuessedMap): string[] {
  return tables.flatMap(({ table, guess }) =>
    isDecided(guess)
      ? [...comment(guess.reason, IN_TABLES), `${IN_TABLES}${field(table.name, guess.entry)},`]
      : [],
  );
}

function undecidedLines({ tables }: GuessedMap): string[] {
  const lines = tables.flatMap(({ table, guess }) => {
    if (isDecided(guess)) return [];
    const choices = guess.likely.map((entry) => `${IN_TABLES}// ${field(table.name, entry)},`);
    return ['', ...comment(`Undecided: ${table.name}. ${guess.reason}`, IN_TABLES), ...choices];
  });
  if (lines.length === 0) return [];
  const intro = 'The tables below are closed to tenants until you uncomment one line for each.';
  return ['', ...comment(intro, IN_TABLES), ...lines];
}

function searchLines({ search }: GuessedMap): string[] {
  if (search.length === 0) return [];
  return [
    ...comment(
      "These tables have indexes that row-level security keeps searches from using. Listing a table here lets `like` and other searches use them. The manual's page on adopted tables says what that gives up.",
      IN_ADOPTS,
    ),
    `${IN_ADOPTS}search: [`,
    ...search.map((table) => `${IN_TABLES}${literal(table)},`),
    `${IN_ADOPTS}],`,
  ];
}
