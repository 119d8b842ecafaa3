// Compiles src to dist. Plain JavaScript, because npm runs it as `prepare` on the user's Node.
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, rmSync } from 'node:fs';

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
