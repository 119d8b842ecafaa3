import { createPublicKey, createSecretKey } from 'node:crypto';
import { createLocalJWKSet, type JWTVerifyGetKey } from 'jose';
import type { IssuerSettings } from '../config/auth-settings.ts';

/** A snapshot of an issuer's keys. */
export interface KeySet {
  readonly find: JWTVerifyGetKey;
  /** When a token verified with these keys must be verified again, in epoch milliseconds. */
  readonly recheckAt: number;
}

/**
 * Supplies an issuer's keys. Both methods reject with `KEYS_UNAVAILABLE` if a fetch that they need
 * fails.
 */
export interface KeySource {
  /** The cached keys, or newly fetched ones if there are none or they have expired. */
  current(): Promise<KeySet>;
  /**
   * Fetches the keys again, unless the last fetch was too recent. Used when `current` has no key
   * for a token.
   */
  latest(): Promise<KeySet>;
}

/** A source for keys that are written in the configuration. Undefined if they must be fetched. */
export function staticKeys({ jwks, publicKey, secret }: IssuerSettings): KeySource | undefined {
  const key = secret ? createSecretKey(secret, 'utf8') : publicKey && createPublicKey(publicKey);
  const find = key ? () => key : jwks && createLocalJWKSet(jwks);
  if (!find) return undefined;
  const keys = async (): Promise<KeySet> => ({ find, recheckAt: Infinity });
  return { current: keys, latest: keys };
}
