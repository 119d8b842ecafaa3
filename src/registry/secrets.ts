import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { LeaseholdError } from '../errors.ts';

const FORMAT = 'v1';
const CIPHER = 'aes-256-gcm';
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

export const NO_KEY = -1;

// The `purpose` of each kind of secret. Changing these texts would make stored values unreadable.
export const LOGIN_SECRET = 'login secret';
export const connectionPurpose = (placementId: string): string =>
  `connection string of placement ${placementId}`;

/**
 * Encrypts ("seals") the registry's secrets with the first key, and decrypts ("opens") them with
 * any key. `purpose` is authenticated with the value, so a value that is copied to another row
 * cannot be decrypted there.
 */
export class Secrets {
  readonly #keys: readonly Buffer[];

  constructor(keys: readonly Buffer[]) {
    this.#keys = keys;
  }

  get keyCount(): number {
    return this.#keys.length;
  }

  seal(text: string, purpose: string): string {
    const nonce = randomBytes(NONCE_BYTES);
    const cipher = createCipheriv(CIPHER, this.#keys[0] as Buffer, nonce);
    cipher.setAAD(Buffer.from(purpose));
    const body = Buffer.concat([cipher.update(text), cipher.final()]);
    const parts = [nonce, cipher.getAuthTag(), body].map((part) => part.toString('base64url'));
    return [FORMAT, ...parts].join('.');
  }

  open(sealed: string, purpose: string): string {
    for (const key of this.#keys) {
      const text = openWith(key, sealed, purpose);
      if (text !== undefined) return text;
    }
    const message = `None of "secretKeys" opens the registry's ${purpose}. Add the key that sealed it.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  }

  /** The index of the key that sealed the value, or `NO_KEY`. */
  keyOf(sealed: string, purpose: string): number {
    return this.#keys.findIndex((key) => openWith(key, sealed, purpose) !== undefined);
  }
}

function openWith(key: Buffer, sealed: string, purpose: string): string | undefined {
  const [format, ...parts] = sealed.split('.');
  const [nonce, tag, body] = parts.map((part) => Buffer.from(part, 'base64url'));
  if (format !== FORMAT || !nonce || !tag || !body) return undefined;
  try {
    const decipher = createDecipheriv(CIPHER, key, nonce, { authTagLength: TAG_BYTES });
    decipher.setAAD(Buffer.from(purpose)).setAuthTag(tag);
    return Buffer.concat([decipher.update(body), decipher.final()]).toString();
  } catch {
    return undefined;
  }
}
