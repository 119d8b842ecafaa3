import { LRUCache } from 'lru-cache';
import type { Settings } from '../config/settings.ts';
import { settlesWithin } from '../scheduling/settles-within.ts';
import {
  clearInterval,
  clearTimeout,
  performance,
  setInterval,
  setTimeout,
  type Timer,
} from '../timers.ts';
import type { TenantRecord } from './records.ts';
import type { Registry } from './registry.ts';

/**
 * How often unused entries are evicted, so that memory use follows the number of tenants in use.
 */
const EVICTION_INTERVAL_MS = 10 * 60_000;
/** How long a request waits for the registry before it makes do with an entry in doubt. */
const LOOKUP_WAIT_MS = 1000;
/** Lets the other notifications of the same transaction arrive first. */
const REREAD_DELAY_MS = 10;
const REREAD_RETRY_MS = 1000;
const REREAD_PAGE_SIZE = 500;

/** The `since` of an entry that a notification was about. It is never served again. */
const KNOWN_TO_DIFFER = -Infinity;

interface Doubt {
  /** From when on the entry may be out of date. */
  readonly since: number;
}

interface Entry<T> {
  /** Undefined for a name that no tenant has, and so is `value`. */
  readonly record: TenantRecord | undefined;
  readonly value: T | undefined;
  /** The subjects of the notifications that invalidate this entry. */
  readonly subjects: readonly string[];
  /** Whether it was read since the last eviction of unused entries. */
  used: boolean;
}

/**
 * Caches tenants by id or alias. An entry is valid until a notification about it arrives.
 *
 * While the listener is disconnected, cached tenants are still served for `maxStaleMs`. When it
 * reconnects they are in doubt, because notifications may have been missed. A request then asks the
 * registry, and gets the old entry only if there is no answer. Entries that are in doubt or invalid
 * are also read again in the background, so that the cache is ready for the next outage.
 */
export class RegistryCache<T> {
  /** Makes the value that is cached for a record. */
  readonly build: (record: TenantRecord) => T;
  readonly #registry: Registry;
  readonly #maxStaleMs: number;
  readonly #entries: LRUCache<string, Entry<T>>;
  readonly #maxEntries: number;
  /** The cached names that no tenant has, oldest first. */
  readonly #unknownNames = new Set<string>();
  readonly #namesBySubject = new Map<string, Set<string>>();
  /**
   * The lookups in progress, each with the subjects of the notifications that have arrived since it
   * began.
   */
  readonly #lookups = new Map<string, { result: Promise<T | undefined>; changed: Set<string> }>();
  /** The entries that have to be read again, by name. */
  readonly #doubts = new Map<string, Doubt>();
  readonly #evictionTimer: Timer;
  /** Set until the reread that it starts has ended. */
  #rereadTimer: Timer | undefined;
  #closed = false;
  #disconnectedAt: number | undefined;

  constructor(
    registry: Registry,
    settings: Settings['registry'],
    build: (record: TenantRecord) => T,
  ) {
    const { listener, localChanges } = registry;
    this.#registry = registry;
    this.build = build;
    this.#maxStaleMs = settings.maxStaleMs;
    this.#maxEntries = settings.maxCachedTenants;
    this.#entries = new LRUCache({
      maxSize: settings.maxCachedTenants,
      sizeCalculation: () => 1,
      dispose: ({ subjects }, name) => {
        this.#doubts.delete(name);
        this.#unknownNames.delete(name);
        for (const subject of subjects) {
          const names = this.#namesBySubject.get(subject);
          names?.delete(name);
          if (names?.size === 0) this.#namesBySubject.delete(subject);
        }
      },
    });
    localChanges.on('change', (subject) => this.#invalidate(subject));
    listener.on('change', (subject) => this.#invalidate(subject));
    listener.on('lost', () => {
      this.#disconnectedAt = performance.now();
    });
    listener.on('connected', () => this.#onConnected());
    this.#evictionTimer = setInterval(() => this.#evictUnused(), EVICTION_INTERVAL_MS).unref();
  }

  has(name: string): boolean {
    return this.#entries.has(name);
  }

  /** Returns a promise only if the name has to be looked up in the registry. */
  get(name: string): T | undefined | Promise<T | undefined> {
    const entry = this.#entries.get(name);
    if (!entry) return this.refresh(name);
    entry.used = true;
    // An unknown name is looked up too: an outage must not look like an unknown tenant.
    if (this.#disconnectedAt !== undefined) return this.#staleValue(name) ?? this.refresh(name);
    if (this.#doubts.size === 0 || !this.#doubts.has(name)) return entry.value;
    return this.#refreshOrServeStale(name);
  }

  /**
   * Looks the name up in the registry. It joins a lookup in progress, unless a notification has
   * arrived since that one began.
   */
  refresh(name: string): Promise<T | undefined> {
    const running = this.#lookups.get(name);
    if (running?.changed.size === 0) return running.result;
    // The earlier lookup gets no more notifications once it is replaced, so it must not be cached.
    running?.changed.add('all');
    const changed = new Set<string>();
    const result = this.#lookUp(name, changed).finally(() => {
      if (this.#lookups.get(name)?.changed === changed) this.#lookups.delete(name);
    });
    this.#lookups.set(name, { result, changed });
    return result;
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#evictionTimer);
    clearTimeout(this.#rereadTimer);
  }

  /** The name's value, if it may be served without an answer from the registry. */
  #staleValue(name: string): T | undefined {
    const entry = this.#entries.peek(name);
    const since = this.#doubts.get(name)?.since ?? this.#disconnectedAt ?? Infinity;
    return performance.now() - since < this.#maxStaleMs ? entry?.value : undefined;
  }

  async #refreshOrServeStale(name: string): Promise<T | undefined> {
    const lookup = this.refresh(name);
    const fallBack = (): T | Promise<T | undefined> => this.#staleValue(name) ?? lookup;
    return (await settlesWithin(LOOKUP_WAIT_MS, lookup)) ? lookup.catch(fallBack) : fallBack();
  }

  async #lookUp(name: string, changed: Set<string>): Promise<T | undefined> {
    const { tenants, database } = this.#registry;
    const wasReadOnly = database.readOnly;
    const record = await tenants.byName(name);
    const entry = this.#entryFor(name, record);
    if (changed.has('all') || entry.subjects.some((subject) => changed.has(subject)))
      return entry.value;
    this.#store(name, entry);
    // An old primary may lack changes whose notifications have come and gone.
    if (wasReadOnly || database.readOnly)
      this.#doubt(name, this.#disconnectedAt ?? performance.now());
    return entry.value;
  }

  #entryFor(name: string, record: TenantRecord | undefined): Entry<T> {
    const subjects = [`name:${name}`];
    if (record) {
      const placements = Object.values(record.placements).map(({ id }) => `placement:${id}`);
      subjects.push(`tenant:${record.key}`, ...placements);
    }
    return { record, value: record && this.build(record), subjects, used: true };
  }

  #store(name: string, entry: Entry<T>): void {
    const before = this.#entries.peek(name)?.record;
    const { record } = entry;
    // Open streams and sockets must learn of a suspension whose notification was missed.
    const missed = (this.#doubts.get(name)?.since ?? KNOWN_TO_DIFFER) !== KNOWN_TO_DIFFER;
    if (missed && before && (before.key !== record?.key || before.status !== record.status))
      this.#registry.localChanges.emit('change', `tenant:${before.key}`);
    // Anybody can make up names, so in a full cache they go first, and never displace a tenant.
    if (this.#entries.size >= this.#maxEntries && !this.#entries.has(name)) {
      const [oldestUnknown] = this.#unknownNames;
      if (oldestUnknown !== undefined) this.#entries.delete(oldestUnknown);
      else if (!record) return;
    }
    this.#entries.set(name, entry);
    if (!record) this.#unknownNames.add(name);
    for (const subject of entry.subjects) {
      const names = this.#namesBySubject.get(subject) ?? new Set();
      names.add(name);
      this.#namesBySubject.set(subject, names);
    }
  }

  #invalidate(subject: string): void {
    for (const { changed } of this.#lookups.values()) changed.add(subject);
    for (const name of [...(this.#namesBySubject.get(subject) ?? [])])
      this.#doubt(name, KNOWN_TO_DIFFER);
  }

  #onConnected(): void {
    const since = this.#disconnectedAt ?? performance.now();
    this.#disconnectedAt = undefined;
    for (const { changed } of this.#lookups.values()) changed.add('all');
    for (const name of [...this.#entries.keys()]) this.#doubt(name, since);
  }

  #doubt(name: string, since: number): void {
    if (!this.#entries.peek(name)?.record) return void this.#entries.delete(name);
    this.#doubts.set(name, { since: Math.min(since, this.#doubts.get(name)?.since ?? Infinity) });
    this.#scheduleReread(REREAD_DELAY_MS);
  }

  #scheduleReread(delayMs: number): void {
    if (this.#rereadTimer || this.#closed) return;
    const reread = async (): Promise<void> => {
      const succeeded = await this.#rereadPage().catch(() => false);
      this.#rereadTimer = undefined;
      if (this.#doubts.size > 0 && this.#disconnectedAt === undefined)
        this.#scheduleReread(succeeded ? 0 : REREAD_RETRY_MS);
    };
    this.#rereadTimer = setTimeout(() => void reread(), delayMs).unref();
  }

  /** Reads some of the entries in doubt again. Returns false if the answer cannot be trusted. */
  async #rereadPage(): Promise<boolean> {
    const { tenants, database } = this.#registry;
    if (database.readOnly || this.#disconnectedAt !== undefined) return false;
    const page: { name: string; key: string; doubt: Doubt }[] = [];
    for (const [name, doubt] of this.#doubts) {
      page.push({ name, key: this.#entries.peek(name)?.record?.key as string, doubt });
      if (page.length === REREAD_PAGE_SIZE) break;
    }
    if (page.length === 0) return true;
    const records = await tenants.byKeys(page.map(({ key }) => key));
    if (database.readOnly) return false;
    const byKey = new Map(records.map((record) => [record.key, record]));
    // Another doubt means another change, which this answer may not include.
    const unchanged = page.filter(({ name, doubt }) => this.#doubts.get(name) === doubt);
    for (const { name, key } of unchanged) {
      const record = byKey.get(key);
      const hasName =
        record?.status !== 'deleted' && (record?.id === name || record?.aliases.includes(name));
      const used = this.#entries.peek(name)?.used ?? false;
      this.#store(name, { ...this.#entryFor(name, hasName ? record : undefined), used });
      // The name may be another tenant's by now, so it must not be cached as unknown.
      if (!hasName) this.#entries.delete(name);
    }
    return true;
  }

  #evictUnused(): void {
    // During an outage, an evicted tenant could not be looked up again.
    if (this.#disconnectedAt !== undefined) return;
    for (const [name, entry] of [...this.#entries]) {
      if (!entry.used) this.#entries.delete(name);
      entry.used = false;
    }
  }
}
