import { createHmac, hash, pbkdf2 } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type pg from 'pg';

/** The server's first message: a nonce, a salt and a count of iterations. */
const CHALLENGE = /^r=([!-+\--~]+),s=([\w+/]+=*),i=([1-9]\d*)$/;
/** The client's first message, if it binds no channel: a header, and the rest with the nonce. */
const GREETING = /^([ny],,)(n=\*,r=(.+))$/;
/** Any other password has to be normalized first. */
const PRINTABLE_ASCII = /^[ -~]+$/;
const KEY_BYTES = 32;
const MAX_LOGINS = 1000;

/** The private members of `pg.Client` that a SCRAM login uses. */
interface Login {
  password: unknown;
  saslSession?: { message: string; response: string; serverSignature?: string } | null;
  connection: { sendSCRAMClientFinalMessage(response: string): void };
  _handleAuthSASLContinue?: (message: { data: string }) => unknown;
}

/** By a digest of the password, the salt and the iterations. */
const saltedPasswords = new LRUCache<string, Buffer>({ max: MAX_LOGINS });

const hmac = (key: Buffer, text: string): Buffer => createHmac('sha256', key).update(text).digest();

/**
 * `pg` salts the password anew for each connect, which is a third of a connect's work in Node. RFC
 * 5802 lets a client keep the result, so this answers a challenge whose salt has been seen in a
 * login that succeeded. `pg` handles every other challenge, and always checks the server's proof.
 */
export function reuseScramKeys(client: pg.Client): void {
  const login = client as unknown as Login;
  const answerByPg = login._handleAuthSASLContinue?.bind(client);
  if (!answerByPg) return;
  login._handleAuthSASLContinue = (message) => {
    const { password, saslSession: session } = login;
    const [, nonce = '', salt = '', iterations] = CHALLENGE.exec(message.data) ?? [];
    const [, header = '', greeting, ownNonce] = GREETING.exec(session?.response ?? '') ?? [];
    const extendsOwnNonce = !!ownNonce && nonce.startsWith(ownNonce) && nonce !== ownNonce;
    const isPlain = typeof password === 'string' && PRINTABLE_ASCII.test(password);
    if (!session || !extendsOwnNonce || !isPlain) return answerByPg(message);

    const key = hash('sha256', `${salt} ${iterations} ${password}`);
    const salted = saltedPasswords.get(key);
    if (!salted) {
      client.once('connect', () => {
        // `pg` clears the session once it has checked the server's proof.
        if (login.saslSession) return;
        const saltBytes = Buffer.from(salt, 'base64');
        pbkdf2(password, saltBytes, Number(iterations), KEY_BYTES, 'sha256', (error, derived) => {
          if (!error) saltedPasswords.set(key, derived);
        });
      });
      return answerByPg(message);
    }

    const answer = `c=${Buffer.from(header).toString('base64')},r=${nonce}`;
    const exchange = `${greeting},${message.data},${answer}`;
    const clientKey = hmac(salted, 'Client Key');
    const signature = hmac(hash('sha256', clientKey, 'buffer'), exchange);
    const proof = Buffer.from(clientKey.map((byte, index) => byte ^ (signature[index] ?? 0)));
    session.message = 'SASLResponse';
    session.response = `${answer},p=${proof.toString('base64')}`;
    session.serverSignature = hmac(hmac(salted, 'Server Key'), exchange).toString('base64');
    return login.connection.sendSCRAMClientFinalMessage(session.response);
  };
}
