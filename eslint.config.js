import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

const hiddenAssignment = {
  selector:
    ':not(ExpressionStatement, ForStatement) > AssignmentExpression, ForStatement > AssignmentExpression.test',
  message: 'Assign in a statement of its own.',
};

const inText = (pattern, message) => ({
  selector: `Literal[value=/${pattern}/], TemplateElement[value.raw=/${pattern}/]`,
  message,
});

const registryTables = inText(
  '\\bleasehold(_moves|_archives|_jobs)\\b|\\bleasehold\\.(deployment|tenants|names|placements|tenancies|operations|audit|notices|notify|instances|locks|passed_checks|formats)\\b',
  "Only registry/ knows the registry's tables.",
);

// The catalog's functions, such as `leasehold_catalog.bind()`, may be called from anywhere.
// The view `light_binding` stands in for one of them.
const catalogTables = inText(
  '\\bleasehold_catalog\\.(?!light_binding)\\w+\\b(?!\\()',
  "Only storage/ knows a placement's own tables.",
);

const TIMERS = [
  'setTimeout',
  'clearTimeout',
  'setInterval',
  'clearInterval',
  'setImmediate',
  'performance',
];
const USE_TIMERS =
  "Import it from src/timers.ts, so that an application's fake timers leave it alone.";

const forbid = (files, ...syntax) => ({
  files: [files],
  rules: { 'no-restricted-syntax': ['error', ...syntax] },
});

export default defineConfig(
  { ignores: ['dist', '.tap', '.leasehold', 'test/released/*.*.*/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  // TypeScript and the tests find undefined names; the rule would need a list of globals per folder.
  { rules: { 'no-undef': 'off' } },
  {
    files: ['src/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-module-boundary-types': 'error',
      // Fastify tells an async hook or plugin from a callback one by the keyword.
      '@typescript-eslint/require-await': 'off',
      // It runs out of memory on MikroORM's types.
      '@typescript-eslint/no-unnecessary-type-assertion': 'off',
    },
  },
  {
    // A command runs in a process of its own, and the console in a browser.
    files: ['src/**/*.ts'],
    ignores: ['src/timers.ts', 'src/cli/**', 'src/console/**'],
    rules: {
      'no-restricted-globals': ['error', ...TIMERS.map((name) => ({ name, message: USE_TIMERS }))],
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^node:timers', message: USE_TIMERS }] },
      ],
    },
  },
  forbid('src/**/*.{ts,js}', hiddenAssignment, registryTables, catalogTables),
  forbid('src/registry/**/*.ts', hiddenAssignment, catalogTables),
  forbid('src/storage/**/*.ts', hiddenAssignment, registryTables),
  {
    files: ['test/released/**/*.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '(^|/)src/', message: 'These tests use only the public API.' }] },
      ],
    },
  },
);
