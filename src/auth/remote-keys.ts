import type { JWTVerifyGetKey } from 'jose';
import type { Log } from '../log.ts';
import type { AuthSettings, IssuerSettings } from '../config/auth-settings.ts';
import { LeaseholdError, messageOf } from '../errors.ts';
import { fetchKeys } from './fetch-keys.ts';
import type { KeySet, KeySource } from './key-source.ts';

/**
 * Fetches and caches the keys that an issuer publishes. Keys older than `keysMaxAgeMs` are never
 * used. They are renewed in the background once they reach half that age, so known keys keep
 * working through a short outage of the issuer. Only one fetch runs at a time.
 *
 * jose's remote key set is not used: its cooldown applies only after a successful fetch, so during
 * an outage every request would cause a fetch.
 */
export class RemoteKeys implements KeySource {
  readonly #issuer: IssuerSettings;
  readonly #settings: AuthSettings;
  readonly #log: Log;
  #fetched: { find: JWTVerifyGetKey; renewAt: number; expiresAt: number } | undefined;
  /** Why the last fetch failed, if it did. */
  #failure: string | undefined;
  #cooldownUntil = 0;
  #fetching: Promise<void> | undefined;

  constructor(issuer: IssuerSettings, settings: AuthSettings, log: Log) {
    this.#issuer = issuer;
    this.#settings = settings;
    this.#log = log;
  }

  async current(): Promise<KeySet> {
    const now = Date.now();
    if (!this.#fetched || now >= this.#fetched.expiresAt) return this.latest();
    if (now >= this.#fetched.renewAt) void this.#refresh();
    return this.#keys();
  }

  async latest(): Promise<KeySet> {
    await this.#refresh();
    if (this.#failure !== undefined) throw this.#unavailable();
    return this.#keys();
  }

  #keys(): KeySet {
    if (!this.#fetched) throw this.#unavailable();
    const { find, renewAt, expiresAt } = this.#fetched;
    // A cached token is verified again when the keys are due for renewal, which starts the renewal.
    const nextRenewalAt = Math.max(renewAt, Date.now() + this.#settings.keysCooldownMs);
    return { find, recheckAt: Math.min(nextRenewalAt, expiresAt) };
  }

  async #refresh(): Promise<void> {
    if (Date.now() < this.#cooldownUntil) return;
    this.#fetching ??= this.#fetch().finally(() => {
      this.#fetching = undefined;
    });
    await this.#fetching;
  }

  async #fetch(): Promise<void> {
    const { keysMaxAgeMs, keysCooldownMs, keysTimeoutMs } = this.#settings;
    // Count the age from before the fetch: the issuer may remove a key while its reply is in
    // transit.
    const renewAt = Date.now() + keysMaxAgeMs / 2;
    const expiresAt = Date.now() + keysMaxAgeMs;
    try {
      this.#fetched = { find: await fetchKeys(this.#issuer, keysTimeoutMs), renewAt, expiresAt };
      this.#failure = undefined;
      this.#cooldownUntil = Math.min(Date.now() + keysCooldownMs, renewAt);
    } catch (error) {
      this.#failure = messageOf(error);
      this.#cooldownUntil = Date.now() + keysCooldownMs;
      const { issuer } = this.#issuer;
      this.#log.warn({ issuer, reason: this.#failure }, 'Cannot fetch the signing keys');
    }
  }

  #unavailable(): LeaseholdError {
    return new LeaseholdError(
      'KEYS_UNAVAILABLE',
      "The signing keys of the token's issuer cannot be fetched. Try again shortly.",
      { cause: this.#failure, retryAfterMs: Math.max(1, this.#cooldownUntil - Date.now()) },
    );
  }
}
