import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { LeaseholdError } from '../errors.ts';

const FORMAT = 'v1';
const CIPHER = 'aes-256-gcm';

// The purposes of sealed values. They are part of the stored format.
export const LOGIN_SECRET = 'login secret';
export const connectionPurpose = (placementId: string): string =>
  `connection string of placement ${placementId}`;

/**
 * Encrypts with the first key and decrypts with any. `purpose` is authenticated too, so a value
 * that is copied to another row of the registry does not open there.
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
    const nonce = randomBytes(12);
    const cipher = createCipheriv(CIPHER, this.#keys[0] as Buffer, nonce).setAAD(
      Buffer.from(purpose),
    );
    const body = Buffer.concat([cipher.update(text), cipher.final()]);
    return [FORMAT, ...[nonce, cipher.getAuthTag(), body].map((b) => b.toString('base64url'))].join(
      '.',
    );
  }

  open(sealed: string, purpose: string): string {
    for (const key of this.#keys) {
      const text = openWith(key, sealed, purpose);
      if (text !== undefined) return text;
    }
    const message = `None of "secretKeys" opens the registry's ${purpose}. Add the key that sealed it.`;
    throw new LeaseholdError('CONFIG_INVALID', message);
  }

  /** The position of the key that sealed the value, or -1. */
  keyOf(sealed: string, purpose: string): number {
    return this.#keys.findIndex((key) => openWith(key, sealed, purpose) !== undefined);
  }
}

function openWith(key: Buffer, sealed: string, purpose: string): string | undefined {
  const [format, ...parts] = sealed.split('.');
  const [nonce, tag, body] = parts.map((part) => Buffer.from(part, 'base64url'));
  if (format !== FORMAT || !nonce || !tag || !body) return undefined;
  try {
    const decipher = createDecipheriv(CIPHER, key, nonce, { authTagLength: 16 });
    decipher.setAAD(Buffer.from(purpose)).setAuthTag(tag);
    return Buffer.concat([decipher.update(body), decipher.final()]).toString();
  } catch {
    return undefined;
  }
}
