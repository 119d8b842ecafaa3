import { once } from 'node:events';
import { connect } from 'node:net';

/** A request as it goes on the wire. Building them beforehand keeps the generator cheap. */
export function wire(token, path, body?) {
  const json = body ? JSON.stringify(body) : '';
  const framing = body
    ? `content-type: application/json\r\ncontent-length: ${Buffer.byteLength(json)}\r\n`
    : '';
  const head = `${body ? 'POST' : 'GET'} ${path} HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer ${token}\r\n`;
  return Buffer.from(`${head}${framing}\r\n${json}`);
}

/** Picks from `items`, the nth with a weight of 1/n^skew. A skew of 0 is uniform. */
export function picker(items, skew = 0) {
  if (skew === 0) return () => items[Math.floor(Math.random() * items.length)];
  let total = 0;
  const bounds = items.map((_, n) => (total += 1 / (n + 1) ** skew));
  return () => {
    const target = Math.random() * total;
    return items[bounds.findIndex((bound) => bound >= target)];
  };
}

export const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

/**
 * Keeps `connections` requests in flight on loopback for `seconds`. It shares the machine with the
 * server, so it does as little as it can: a heavier generator would flatten every ratio.
 */
export async function load(port, next, { seconds, connections = 32 }) {
  const latencies = [];
  let errors = 0;
  const until = performance.now() + seconds * 1000;
  const client = () =>
    new Promise((resolve, reject) => {
      let sentAt;
      let missing = 0;
      let ok = false;
      const send = () => {
        sentAt = performance.now();
        if (sentAt < until) socket.write(next());
        else resolve(socket.destroy());
      };
      const callback = (size, buffer) => {
        if (missing > 0) missing -= size;
        else {
          const head = buffer.latin1Slice(0, buffer.indexOf('\r\n\r\n') + 4);
          missing = head.length + Number(/content-length: (\d+)/i.exec(head)[1]) - size;
          ok = head[9] === '2';
        }
        if (missing > 0) return;
        const now = performance.now();
        if (!ok) errors++;
        else if (now <= until) latencies.push(now - sentAt);
        send();
      };
      const onread = { buffer: Buffer.alloc(65_536), callback };
      const socket = connect({ host: '127.0.0.1', port, noDelay: true, onread }, send);
      socket.on('error', reject).on('end', () => reject(new Error('The server hung up.')));
      socket.setTimeout(60_000, () => socket.destroy(new Error('The server stopped answering.')));
    });
  await Promise.all(Array.from({ length: connections }, client));
  return { perSecond: latencies.length / seconds, medianMs: median(latencies), errors };
}

/** The milliseconds until the reply to one request begins. */
export async function timeOne(port, request) {
  const socket = connect({ host: '127.0.0.1', port, noDelay: true });
  await once(socket, 'connect');
  const sentAt = performance.now();
  socket.write(request);
  const [reply] = await once(socket, 'data');
  const ms = performance.now() - sentAt;
  socket.destroy();
  if (!reply.includes('HTTP/1.1 200')) throw new Error(`A request failed: ${reply}`);
  return ms;
}
