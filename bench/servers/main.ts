import { once } from 'node:events';

const [{ kind, options }] = await once(process, 'message');
const app = await (await import(`./${kind}.ts`)).default(options);
await app.listen({ host: '127.0.0.1', port: 0 });
process.on('message', (question) => {
  if (question === 'connects') return process.send(app.countConnects());
  globalThis.gc();
  process.send({
    heap: process.memoryUsage().heapUsed,
    peakResident: process.resourceUsage().maxRSS * 1024,
  });
});
process.on('disconnect', () => process.exit());
process.send(app.server.address().port);
