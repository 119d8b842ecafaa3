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

/**
 * The working folder and options of `leasehold dev`, so that other commands can load the same
 * settings.
 */
export interface DevProject {
  cwd: string;
  config?: string;
  modules: string[];
}

/** The contents of `running.json`, which tells other commands how to reach `leasehold dev`. */
export interface RunningDev {
  pid: number;
  origin: string;
  databaseUrl: string;
  adminScope: string;
  project: DevProject;
}

/**
 * The folder of `leasehold dev`: `keys.json`, `demo.json`, `postgres/` and, while it runs,
 * `running.json`.
 */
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
      // Unlike rename, link fails if the file exists, so keys from a concurrent start are not
      // replaced.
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

  /** The example tenants that have already been given demo data. */
  async demoTenants(): Promise<string[]> {
    return (await this.#read<{ tenants: string[] }>(DEMO))?.tenants ?? [];
  }

  async setDemoTenants(tenants: string[]): Promise<void> {
    await this.#write(DEMO, { tenants }, rename);
  }

  /**
   * The `leasehold dev` that is running on this folder, if any. A file left by a killed run is
   * ignored.
   */
  async running(): Promise<RunningDev | undefined> {
    const running = await this.#read<RunningDev>(RUNNING);
    if (!running) return undefined;
    try {
      // Both the pid and the port are checked: a zombie keeps its pid, and a port can be reused.
      process.kill(running.pid, 0);
      const socket = connect(Number(new URL(running.databaseUrl).port), '127.0.0.1');
      await once(socket, 'connect');
      socket.destroy();
      return running;
    } catch {
      return undefined;
    }
  }

  async requireRunning(): Promise<RunningDev> {
    const running = await this.running();
    if (running) return running;
    throw new Error(
      `No "leasehold dev" is running on ${this.path}. Start it, or name its folder with --data-dir.`,
    );
  }

  /**
   * Call this only after starting PostgreSQL, whose lock keeps other processes out of the folder.
   */
  async markRunning(running: RunningDev): Promise<void> {
    await this.#write(RUNNING, running, rename);
  }

  async markStopped(): Promise<void> {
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
      // The parser's error is dropped, because its message could quote the secret keys.
    }
    if (typeof version !== 'number') throw this.#damaged(name);
    throw new Error(
      `The data folder ${this.path} has format ${version}, and this Leasehold reads format ${FORMAT}. Upgrade Leasehold, or use another folder.`,
    );
  }

  async #write(name: string, content: object, moveIntoPlace: typeof rename): Promise<void> {
    const temporary = join(this.path, `${name}.${randomUUID()}`);
    const text = `${JSON.stringify({ version: FORMAT, ...content }, null, 2)}\n`;
    try {
      await writeFile(temporary, text, { mode: 0o600, flush: true });
      await moveIntoPlace(temporary, join(this.path, name));
    } finally {
      await rm(temporary, { force: true });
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
