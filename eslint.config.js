import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import tseslint from 'typescript-eslint';

// Top to bottom. A folder may import only from those after it.
const layers = [
  'cli',
  'testing',
  'console',
  'commerce',
  'index.ts',
  'http',
  'fleet',
  'auth',
  'tenants',
  'modules',
  'contexts',
  'postgres',
  'scheduling',
  'config',
];

const importsOf = (names) => `^(\\.\\./)+(${names.join('|').replace('.', '\\.')})(/|$)`;

function boundaries(layer, position) {
  const patterns = [
    { regex: importsOf(layers.slice(0, position)), message: 'Imports point down the layers.' },
  ];
  if (layer === 'commerce') {
    const regex = importsOf([...layers.slice(layers.indexOf('http')), 'errors.ts']);
    patterns.push({ regex, message: 'Commerce modules use only the public API.' });
  }
  if (layer === 'postgres' || layer === 'scheduling') {
    patterns.push({ regex: '^(@mikro-orm/|fastify)', message: 'This layer knows no ORM or HTTP.' });
  }
  return {
    files: [`src/${layer}/**/*.ts`],
    rules: { 'no-restricted-imports': ['error', { patterns }] },
  };
}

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
  layers.map(boundaries).slice(1),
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
