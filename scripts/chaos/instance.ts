import { fork } from 'node:child_process';
import { once } from 'node:events';
import { createClient } from './traffic.ts';

/** Starts the instance under test, in a process that ends with the scope at the latest. */
export async function startInstance(scope, config) {
  const child = fork(`${import.meta.dirname}/server.ts`, { execArgv: ['--expose-gc'] });
  const exited = once(child, 'exit');
  const kill = () => (child.kill('SIGKILL'), exited);
  scope.teardown(kill);
  const ask = async (message) => {
    child.send(message);
    const died = exited.then(() => Promise.reject(new Error('The server process ended.')));
    return (await Promise.race([once(child, 'message'), died]))[0];
  };
  const { call, close } = createClient(await ask(config));
  scope.teardown(close);
  return { child, call, kill, heapMb: async () => (await ask('heap')) / 2 ** 20 };
}
