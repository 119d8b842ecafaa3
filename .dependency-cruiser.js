// Holds the layout of docs/architecture.md. Type imports and `import()` count like any other.

/** Top to bottom. Each may import only from those after it. */
const layers = [
  'cli/',
  'testing/',
  'drafting/',
  'commerce/',
  'index.ts',
  'http/',
  'console/',
  'doctor/',
  'observability/',
  'runtime.ts',
  'fleet/',
  'storage/',
  'operations/',
  'auth/',
  'serving/',
  'registry/',
  'modules/',
  'contexts/',
  'postgres/',
  'scheduling/',
  'config/',
  'embedded/',
  'format-list.ts',
  'errors.ts',
  'log.ts',
  'timers.ts',
];

const paths = (names) => names.map((name) => `^src/${name}`);
const rule = (name, from, to) => ({ name, severity: 'error', from, to });

export default {
  forbidden: [
    rule('no-circular-imports', {}, { circular: true }),
    rule('every-file-is-in-a-layer', { path: '^src/', pathNot: paths(layers) }, {}),
    ...layers.slice(1).map((layer, above) => {
      const higher = paths(layers.slice(0, above + 1));
      return rule('imports-point-down', { path: paths([layer]) }, { path: higher });
    }),
    rule(
      'commerce-uses-only-the-public-api',
      { path: paths(['commerce/']) },
      { path: '^src/', pathNot: paths(['commerce/', 'index.ts']) },
    ),
    rule(
      'knows-no-orm-or-http',
      { path: paths(['postgres/', 'scheduling/']) },
      { path: 'node_modules/(@mikro-orm/|kysely/|fastify)' },
    ),
    rule('knows-no-database', { path: paths(['scheduling/']) }, { path: 'node_modules/pg' }),
  ],
  options: {
    tsPreCompilationDeps: true,
    doNotFollow: { path: 'node_modules' },
    enhancedResolveOptions: { exportsFields: ['exports'], conditionNames: ['import', 'default'] },
  },
};
