import { randomBytes, randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { link, mkdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { join, resolve } from 'node:path';

export const DEFAULT_DATA_DIR = '.leasehold';

const FORMAT = 1;
const KEYS = 'keys.json';
const DEMO = 'demo.json';
const RUNNING = 'running.json';

export interface DevKeys {
  /** For `secretKeys`. */
  secretKey: string;
  /** Signs and verifies the development tokens. */
  signingKey: string;
}

/** Where `leasehold dev` was started, and with what, so that another command can do the same. */
export interface Project {
  cwd: string;
  config?: string;
  modules: string[];
}

export interface Running {
  pid: number;
  origin: string;
  databaseUrl: string;
  adminScope: string;
  project: Project;
}

/** What `leasehold dev` keeps: `keys.json`, `demo.json`, `postgres/` and, meanwhile, `running.json`. */
export class DataFolder {
  readonly path: string;
  readonly postgres: string;

  constructor(path = DEFAULT_DATA_DIR) {
    this.path = resolve(path);
    this.postgres = join(this.path, 'postgres');
  }

  /** Makes the folder and its keys, unless they exist. */
  async create(): Promise<DevKeys> {
    if (await mkdir(this.path, { recursive: true, mode: 0o700 })) {
      await writeFile(join(this.path, '.gitignore'), '*\n');
    }
    if (!(await this.#read(KEYS))) {
      const key = (): string => randomBytes(32).toString('base64');
      // Unlike a rename, a link cannot replace the keys of a start that was quicker.
      await this.#write(KEYS, { secretKey: key(), signingKey: key() }, link).catch(
        ignore('EEXIST'),
      );
    }
    return this.keys();
  }

  async keys(): Promise<DevKeys> {
    const keys = await this.#read<Partial<DevKeys>>(KEYS);
    if (keys?.secretKey && keys.signingKey) return keys as DevKeys;
    throw keys
      ? this.#damaged(KEYS)
      : new Error(
          `There is no development key in ${this.path}. Run "leasehold dev" first, or name its folder with --data-dir.`,
        );
  }

  /** The example tenants that have had their demo data. */
  async demoTenants(): Promise<string[]> {
    return (await this.#read<{ tenants: string[] }>(DEMO))?.tenants ?? [];
  }

  async setDemoTenants(tenants: string[]): Promise<void> {
    await this.#write(DEMO, { tenants }, rename);
  }

  /** The `leasehold dev` that runs here now. One that was killed has left its file behind. */
  async running(): Promise<Running | undefined> {
    const running = await this.#read<Running>(RUNNING);
    if (!running) return undefined;
    try {
      // Neither is enough: a dead process keeps its id until it is reaped, and ports are used again.
      process.kill(running.pid, 0);
      const socket = connect(Number(new URL(running.databaseUrl).port), '127.0.0.1');
      await once(socket, 'connect');
      socket.destroy();
      return running;
    } catch {
      return undefined;
    }
  }

  async requireRunning(): Promise<Running> {
    const running = await this.running();
    if (running) return running;
    throw new Error(
      `No "leasehold dev" is running on ${this.path}. Start it, or name its folder with --data-dir.`,
    );
  }

  /** Only for the process that holds the database, which keeps others off the folder. */
  async announce(running: Running): Promise<void> {
    await this.#write(RUNNING, running, rename);
  }

  async withdraw(): Promise<void> {
    await rm(join(this.path, RUNNING), { force: true });
  }

  async #read<T>(name: string): Promise<T | undefined> {
    const text = await readFile(join(this.path, name), 'utf8').catch(ignore('ENOENT'));
    if (text === undefined) return undefined;
    let version: unknown;
    try {
      const stored = JSON.parse(text) as T & { version: unknown };
      ({ version } = stored);
      if (version === FORMAT) return stored;
    } catch {
      // The parser's message would quote the keys.
    }
    if (typeof version !== 'number') throw this.#damaged(name);
    throw new Error(
      `The data folder ${this.path} has format ${version}, and this Leasehold reads format ${FORMAT}. Upgrade Leasehold, or use another folder.`,
    );
  }

  async #write(name: string, content: object, put: typeof rename): Promise<void> {
    const draft = join(this.path, `${name}.${randomUUID()}`);
    const text = `${JSON.stringify({ version: FORMAT, ...content }, null, 2)}\n`;
    try {
      await writeFile(draft, text, { mode: 0o600, flush: true });
      await put(draft, join(this.path, name));
    } finally {
      await rm(draft, { force: true });
    }
  }

  #damaged(name: string): Error {
    return new Error(
      `${join(this.path, name)} is damaged. Restore it, or remove the folder to start with no data.`,
    );
  }
}

const ignore =
  (code: string) =>
  (error: NodeJS.ErrnoException): undefined => {
    if (error.code !== code) throw error;
    return undefined;
  };
