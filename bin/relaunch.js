import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];
const ECHO_MS = 500;

/** Runs a program in this one's stead: it gets our signals, and we end as it ends. */
export async function relaunch(node, args) {
  const env = { ...process.env, LEASEHOLD_LAUNCHER_PID: String(process.pid) };
  const child = spawn(node, args, { stdio: 'inherit', env });
  const forward = (signal) => child.kill(signal);
  for (const signal of SIGNALS) process.on(signal, forward);
  const [status, signal] = await once(child, 'exit');
  for (const signal of SIGNALS) process.off(signal, forward);
  if (signal) process.kill(process.pid, signal);
  process.exit(status ?? 128 + constants.signals[signal]);
}

/**
 * Sends this process SIGTERM when the program that started it is gone. kill -9 cannot be passed on,
 * and the `sh` that npm puts in between may die of a signal without passing it on.
 */
export function endWithParent() {
  const parent = process.ppid;
  const npm = parentOfShell(parent);
  const timer = setInterval(() => {
    if (process.ppid === parent && (!npm || (parentOfShell(parent) ?? npm) === npm)) return;
    clearInterval(timer);
    process.kill(process.pid, 'SIGTERM');
  }, 100).unref();
}

function parentOfShell(pid) {
  try {
    return /^\d+ \(sh\) \S (\d+)/.exec(readFileSync(`/proc/${pid}/stat`, 'utf8'))?.[1];
  } catch {
    return undefined;
  }
}

/** Called by the program at the end of a chain of launchers, of which npm can be one. */
export function followLauncher() {
  // Compared, because a process further down inherits the variable too.
  if (Number(process.env.LEASEHOLD_LAUNCHER_PID) === process.ppid) endWithParent();
  delete process.env.LEASEHOLD_LAUNCHER_PID;

  // One Ctrl-C arrives from the terminal and again from each launcher. A graceful shutdown would
  // take the echo for the second, impatient Ctrl-C, and exit before it has finished.
  const emit = process.emit;
  let last = -Infinity;
  process.emit = function (event, ...args) {
    if (SIGNALS.includes(event)) {
      if (performance.now() - last < ECHO_MS) return true;
      last = performance.now();
    }
    return emit.call(this, event, ...args);
  };
  for (const signal of SIGNALS) keepCatching(signal);
}

// While a `once` listener is being replaced, nothing would catch the echo and it would kill us.
function keepCatching(signal) {
  process.on(signal, function listener() {
    if (process.listenerCount(signal) > 1) return;
    process.off(signal, listener);
    process.kill(process.pid, signal);
  });
}
