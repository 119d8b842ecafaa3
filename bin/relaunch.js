import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { constants } from 'node:os';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'];
const DUPLICATE_SIGNAL_MS = 500;
const PARENT_POLL_MS = 100;
/** A shell reports death by a signal as this number plus the signal's. */
const SIGNAL_STATUS_BASE = 128;

/** Runs a program in place of this process: forwards signals to it, and exits the way it exits. */
export async function relaunch(node, args) {
  const env = { ...process.env, LEASEHOLD_LAUNCHER_PID: String(process.pid) };
  const child = spawn(node, args, { stdio: 'inherit', env });
  const forward = (signal) => child.kill(signal);
  for (const signal of SIGNALS) process.on(signal, forward);
  const [status, signal] = await once(child, 'exit');
  for (const signal of SIGNALS) process.off(signal, forward);
  if (signal) process.kill(process.pid, signal);
  process.exit(status ?? SIGNAL_STATUS_BASE + constants.signals[signal]);
}

/**
 * Sends this process SIGTERM when the program that started it is gone. A parent cannot forward
 * kill -9, and the `sh` through which npm runs a script may die of a signal without forwarding it.
 */
export function endWithParent() {
  const parent = process.ppid;
  const npm = parentOfShell(parent);
  const timer = setInterval(() => {
    if (process.ppid === parent && (!npm || (parentOfShell(parent) ?? npm) === npm)) return;
    clearInterval(timer);
    process.kill(process.pid, 'SIGTERM');
  }, PARENT_POLL_MS).unref();
}

/** The parent of process `pid`, if `pid` is an `sh` on Linux. */
function parentOfShell(pid) {
  try {
    return /^\d+ \(sh\) \S (\d+)/.exec(readFileSync(`/proc/${pid}/stat`, 'utf8'))?.[1];
  } catch {
    return undefined;
  }
}

/**
 * Makes this process end with its launcher, and ignore the duplicates of a signal that launchers
 * forward. The last program in a chain of launchers, such as npm and `relaunch`, calls this.
 */
export function followLauncher() {
  // The pid is compared because the launcher's grandchildren inherit the variable too.
  if (Number(process.env.LEASEHOLD_LAUNCHER_PID) === process.ppid) endWithParent();
  delete process.env.LEASEHOLD_LAUNCHER_PID;

  // One Ctrl-C arrives from the terminal and again from each launcher. A graceful shutdown would
  // mistake the duplicate for a second Ctrl-C, which means to exit at once.
  const emit = process.emit;
  let last = -Infinity;
  process.emit = function (event, ...args) {
    if (SIGNALS.includes(event)) {
      if (performance.now() - last < DUPLICATE_SIGNAL_MS) return true;
      last = performance.now();
    }
    return emit.call(this, event, ...args);
  };
  for (const signal of SIGNALS) keepSignalHandled(signal);
}

// Keeps a listener on the signal. Otherwise a duplicate that arrives just after a `once` listener
// was removed would kill the process. With no other listener, the signal has its default effect.
function keepSignalHandled(signal) {
  process.on(signal, function listener() {
    if (process.listenerCount(signal) > 1) return;
    process.off(signal, listener);
    process.kill(process.pid, signal);
  });
}
