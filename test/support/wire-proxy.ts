import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { withParts } from './postgres.ts';

function terminated() {
  const message = Buffer.from('E____SFATAL\0C57P01\0Mterminating connection\0\0');
  message.writeInt32BE(message.length - 1, 1);
  return message;
}

/** A loopback TCP proxy in front of the PostgreSQL at `url`, to watch and to break the wire. */
export async function startWireProxy(t, url) {
  const target = new URL(url);
  const links = new Set();
  let mode = 'forward';
  let cutsReply = false;
  let killsAfter;

  const server = createServer({ noDelay: true }, (client) => {
    proxy.connections++;
    client.on('error', () => {});
    if (mode === 'refuse') return client.resetAndDestroy();

    const upstream = connect({ host: target.hostname, port: +target.port || 5432, noDelay: true });
    upstream.on('error', () => {});
    // Once bytes are lost the stream makes no sense, so a link stays silent for good.
    const link = { client, upstream, silent: mode === 'black-hole' };
    links.add(link);

    let answered = true;
    client.on('data', (chunk) => {
      if (link.silent) return;
      if (answered) proxy.roundTrips++;
      answered = false;
      if (killsAfter && chunk.includes(killsAfter)) {
        killsAfter = undefined;
        link.doomed = true;
      }
      upstream.write(chunk);
    });
    upstream.on('data', (chunk) => {
      if (link.silent) return;
      if (cutsReply) {
        cutsReply = false;
        return sever(link);
      }
      answered = true;
      if (link.doomed) return client.write(Buffer.concat([chunk, terminated()]));
      client.write(chunk);
    });
    upstream.on('close', () => link.silent || client.end());
    client.on('close', () => {
      links.delete(link);
      upstream.destroySoon();
    });
  });

  function sever({ client, upstream }) {
    client.destroy();
    upstream.destroy();
  }

  await once(server.listen(0, '127.0.0.1'), 'listening');
  const { port } = server.address();
  const through = (direct) => withParts(direct, { hostname: '127.0.0.1', port });

  const proxy = {
    url: through(url),
    port,
    /** Another URL of the same server, by way of the proxy. */
    through,
    /** Client writes that open a connection or follow a reply, over all connections. */
    roundTrips: 0,
    /** Connection attempts, refused ones included. */
    connections: 0,
    reset() {
      proxy.roundTrips = proxy.connections = 0;
    },
    /** Resets new connections at once. Open ones go on. */
    refuse() {
      mode = 'refuse';
    },
    /** Open and new connections stay open, and nothing passes. */
    blackHole() {
      mode = 'black-hole';
      for (const link of links) link.silent = true;
    },
    /** Forwards new connections again. */
    restore() {
      mode = 'forward';
    },
    /** Closes every open connection. */
    cut() {
      links.forEach(sever);
    },
    /** Lets the next request reach the server, and closes its connection in place of the reply. */
    cutNextReply() {
      cutsReply = true;
    },
    /** Answers the next request with that text, and says in the same packet that the backend was killed. */
    killAfter(text) {
      killsAfter = text;
    },
  };
  t.teardown(async () => {
    const closed = once(server.close(), 'close');
    proxy.cut();
    await closed;
  });
  return proxy;
}
