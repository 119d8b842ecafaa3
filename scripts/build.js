// Compiles src to dist. Plain JavaScript, because npm runs it as `prepare` on the user's Node.
import { spawnSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';

const tsc = 'node_modules/typescript/bin/tsc';

// `prepare` also follows installs that need no build: those of `npm start` and `npm test`, which
// run the source, and `npm ci --omit=dev`, which has no compiler.
const installing = ['install', 'ci'].includes(process.env.npm_command);
if (installing && (process.env.LEASEHOLD_SKIP_BUILD || !existsSync(tsc))) process.exit(0);

rmSync('dist', { recursive: true, force: true });
const { status } = spawnSync(process.execPath, [tsc], { stdio: 'inherit' });
if (status !== 0) process.exit(status ?? 1);
// Copies what tsc does not emit: the console's files and the templates of `leasehold init`.
const isAsset = (path) => !path.endsWith('.ts') && !path.endsWith('tsconfig.json');
cpSync('src', 'dist', { recursive: true, filter: isAsset });

// Copies MikroORM's entity generator, with its licence. Each of its releases demands one exact
// version of MikroORM, so as a dependency it would clash with every other version in a project.
const generator = 'node_modules/@mikro-orm/entity-generator';
const copy = 'dist/vendor/entity-generator';
mkdirSync(copy, { recursive: true });
for (const file of readdirSync(generator).filter((name) => /\.js$|^LICENSE$/.test(name))) {
  const text = readFileSync(`${generator}/${file}`, 'utf8');
  // @mikro-orm/postgresql is a peer of Leasehold, and exports all that @mikro-orm/sql does.
  writeFileSync(`${copy}/${file}`, text.replaceAll("'@mikro-orm/sql'", "'@mikro-orm/postgresql'"));
}
