import { LRUCache } from 'lru-cache';
import type { Settings } from '../config/settings.ts';
import type { TenantRecord } from './records.ts';
import type { Registry } from './registry.ts';
import type { TenantStore } from './tenant-store.ts';

/** An entry that nobody asks for goes after this long, so that memory follows the tenants in use. */
const UNUSED_MS = 10 * 60_000;

interface Entry<T> {
  /** Undefined for a name that no tenant has. */
  readonly value: T | undefined;
  /** The notifications that make it out of date. */
  readonly subjects: readonly string[];
  used: boolean;
}

/**
 * Tenants by id or alias. An entry is good until a notification names it. While notifications
 * cannot arrive, known tenants stay good for `maxStaleMs`; when they can again, all is forgotten.
 */
export class RegistryCache<T> {
  /** Makes the value that is cached for a record. */
  readonly build: (record: TenantRecord) => T;
  readonly #tenants: TenantStore;
  readonly #maxStaleMs: number;
  readonly #entries: LRUCache<string, Entry<T>>;
  readonly #namesBySubject = new Map<string, Set<string>>();
  /** Each lookup under way, with the notifications that came since it began. */
  readonly #lookups = new Map<string, { result: Promise<T | undefined>; heard: Set<string> }>();
  readonly #sweeper: NodeJS.Timeout;
  #deafSince: number | undefined;

  constructor(
    { tenants, listener, localChanges }: Registry,
    settings: Settings['registry'],
    build: (record: TenantRecord) => T,
  ) {
    this.#tenants = tenants;
    this.build = build;
    this.#maxStaleMs = settings.maxStaleMs;
    this.#entries = new LRUCache({
      maxSize: settings.maxCachedTenants,
      sizeCalculation: () => 1,
      dispose: ({ subjects }, name) => {
        for (const subject of subjects) {
          const names = this.#namesBySubject.get(subject);
          if (names?.delete(name) && names.size === 0) this.#namesBySubject.delete(subject);
        }
      },
    });
    localChanges.on('change', (subject) => this.#forget(subject));
    listener.on('change', (subject) => this.#forget(subject));
    listener.on('lost', () => (this.#deafSince = performance.now()));
    listener.on('connected', () => {
      this.#deafSince = undefined;
      this.#forget('all');
    });
    this.#sweeper = setInterval(() => this.#sweep(), UNUSED_MS).unref();
  }

  /** Returns a promise only if the registry has to be asked. */
  get(name: string): T | undefined | Promise<T | undefined> {
    const entry = this.#entries.get(name);
    if (!entry || (this.#deafSince !== undefined && !this.#outlasts(entry, this.#deafSince))) {
      return this.refresh(name);
    }
    entry.used = true;
    return entry.value;
  }

  /** Asks the registry, sharing a lookup that began after the last notification. */
  refresh(name: string): Promise<T | undefined> {
    const running = this.#lookups.get(name);
    if (running?.heard.size === 0) return running.result;
    // A lookup that this one replaces is not kept either.
    running?.heard.add('all');
    const heard = new Set<string>();
    const result = this.#lookUp(name, heard).finally(() => {
      if (this.#lookups.get(name)?.heard === heard) this.#lookups.delete(name);
    });
    this.#lookups.set(name, { result, heard });
    return result;
  }

  close(): void {
    clearInterval(this.#sweeper);
  }

  #outlasts(entry: Entry<T>, deafSince: number): boolean {
    return entry.value !== undefined && performance.now() - deafSince < this.#maxStaleMs;
  }

  async #lookUp(name: string, heard: Set<string>): Promise<T | undefined> {
    const record = await this.#tenants.byName(name);
    const value = record && this.build(record);
    const subjects = [`name:${name}`];
    if (record) {
      const placements = Object.values(record.placements).map(({ id }) => `placement:${id}`);
      subjects.push(`tenant:${record.key}`, ...placements);
    }
    if (heard.has('all') || subjects.some((subject) => heard.has(subject))) return value;
    this.#entries.set(name, { value, subjects, used: true });
    for (const subject of subjects) {
      const names = this.#namesBySubject.get(subject) ?? new Set();
      this.#namesBySubject.set(subject, names.add(name));
    }
    return value;
  }

  #forget(subject: string): void {
    for (const { heard } of this.#lookups.values()) heard.add(subject);
    if (subject === 'all') this.#entries.clear();
    for (const name of [...(this.#namesBySubject.get(subject) ?? [])]) this.#entries.delete(name);
  }

  #sweep(): void {
    if (this.#deafSince !== undefined) return;
    for (const [name, entry] of [...this.#entries]) {
      if (!entry.used) this.#entries.delete(name);
      entry.used = false;
    }
  }
}
