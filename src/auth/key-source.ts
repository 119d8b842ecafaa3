import { createPublicKey, createSecretKey } from 'node:crypto';
import { createLocalJWKSet, type JWTVerifyGetKey } from 'jose';
import type { IssuerSettings } from '../config/auth-settings.ts';

/** An issuer's keys at one moment. */
export interface KeySet {
  readonly find: JWTVerifyGetKey;
  /** When a token verified with these keys must be verified again, in epoch milliseconds. */
  readonly recheckAt: number;
}

/** Both methods reject with `KEYS_UNAVAILABLE` when the issuer cannot be asked. */
export interface KeySource {
  current(): Promise<KeySet>;
  /** The newest keys that can be had, for a token that `current` has no key for. */
  latest(): Promise<KeySet>;
}

/** The keys that the configuration itself holds, if it holds any. */
export function staticKeys({ jwks, publicKey, secret }: IssuerSettings): KeySource | undefined {
  const key = secret ? createSecretKey(secret, 'utf8') : publicKey && createPublicKey(publicKey);
  const find = key ? () => key : jwks && createLocalJWKSet(jwks);
  if (!find) return undefined;
  const keys = async (): Promise<KeySet> => ({ find, recheckAt: Infinity });
  return { current: keys, latest: keys };
}
